#pragma once

// Everything that a program needs from the core. Each resource has a header of its own.

#include <jtx/manager.hpp>
#include <jtx/user_transaction.hpp>
#include <jtx/version.hpp>
