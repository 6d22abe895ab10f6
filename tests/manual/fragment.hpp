#pragma once

#include <chrono>
#include <fstream>
#include <iostream>
#include <map>
#include <sstream>
#include <thread>

#include <jtx/config.hpp>
#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/postgres.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>
#include <jtx/xa.hpp>

// What a fragment of the manual may use without declaring it.

using namespace std::chrono_literals;
