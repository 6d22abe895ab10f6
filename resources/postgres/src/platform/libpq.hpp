#pragma once

#include <string>

#include <libpq-fe.h>

#include <jtx/wait.hpp>

// What differs with the system, or with the version of libpq.

namespace jtx::detail::postgres {

/// Asks the server to cancel what the connection runs. Returns false if the server has not taken
/// the request by `until`; it may still take it later.
bool cancel_statement(PGconn* connection, Deadline until);

/// Whether libpq can send several statements as one request, which it can from version 14.
bool has_pipelines() noexcept;
/// Queues two statements as one request. Returns 0 on failure, as libpq does.
int send_pipeline(PGconn* connection, const std::string& first, const std::string& second);
/// Call this once both statements' results and the mark after them are read.
bool leave_pipeline(PGconn* connection);

}  // namespace jtx::detail::postgres
