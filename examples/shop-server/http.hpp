#pragma once

#include <httplib.h>

#include "shop.hpp"

/// Routes the server's requests to the shop. Every answer is JSON; an error is {"error": cause}.
void serve(httplib::Server& server, Shop& shop);

/// Opens a port on loopback, any free one for 0, and returns its number.
int open_port(httplib::Server& server, int port);
