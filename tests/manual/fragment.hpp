#pragma once

#include <cassert>
#include <chrono>
#include <fstream>
#include <iostream>
#include <map>
#include <sstream>
#include <thread>
#include <utility>

#include <asio/awaitable.hpp>
#include <asio/steady_timer.hpp>
#include <asio/use_awaitable.hpp>

#include <jtx/config.hpp>
#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/postgres.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>
#include <jtx/xa.hpp>

// What a fragment of the manual may use without declaring it.

using namespace std::chrono_literals;
