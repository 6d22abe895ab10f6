#include "libpq.hpp"

#include <array>
#include <future>
#include <memory>
#include <system_error>
#include <thread>
#include <utility>

#include "support/platform/process.hpp"

namespace jtx::detail::postgres {

// PQcancel needs no privilege and no free connection slot, and poolers pass it on. But it waits
// without limit for a server that hangs, so it gets a thread that can be left behind.
bool cancel_statement(PGconn* connection, Deadline until) {
    std::unique_ptr<PGcancel, decltype(&PQfreeCancel)> request(PQgetCancel(connection),
                                                               &PQfreeCancel);
    if (!request) {
        return false;
    }
    std::packaged_task<bool()> send([request = std::move(request)] {
        // The thread must neither take the program's signals nor raise SIGPIPE.
        block_signals_in_this_thread();
        std::array<char, 256> error{};
        return PQcancel(request.get(), error.data(), static_cast<int>(error.size())) != 0;
    });
    auto sent = send.get_future();
    std::thread sender;
    try {
        sender = std::thread(std::move(send));
    } catch (const std::system_error&) {
        return false;
    }
    if (sent.wait_until(until) != std::future_status::ready) {
        sender.detach();
        return false;
    }
    sender.join();
    return sent.get();
}

#ifdef LIBPQ_HAS_PIPELINING

bool has_pipelines() noexcept {
    return true;
}

int send_pipeline(PGconn* connection, const std::string& first, const std::string& second) {
    const auto send = [&](const std::string& sql) {
        return PQsendQueryParams(connection, sql.c_str(), 0, nullptr, nullptr, nullptr, nullptr,
                                 0) != 0;
    };
    return PQenterPipelineMode(connection) != 0 && send(first) && send(second)
               ? PQpipelineSync(connection)
               : 0;
}

bool leave_pipeline(PGconn* connection) {
    return PQexitPipelineMode(connection) != 0;
}

#else

bool has_pipelines() noexcept {
    return false;
}

int send_pipeline(PGconn* /*connection*/, const std::string& /*first*/,
                  const std::string& /*second*/) {
    return 0;
}

bool leave_pipeline(PGconn* /*connection*/) {
    return false;
}

#endif

}  // namespace jtx::detail::postgres
