#pragma once

#include <atomic>
#include <mutex>
#include <string>
#include <vector>

#include <jtx/resource.hpp>

#include "sql/sql_text.hpp"

namespace jtx::detail::sqlite {

/// The pragmas that requests have set outside a transaction. A transaction inside such a request
/// has a connection of its own, on which they must be set again.
class OuterSettings {
public:
    /// Leaves out a pragma that is stored in the file, or that cannot hold on two connections.
    void note(const Context& request, const Command& pragma);
    void forget(const Context& request) noexcept;
    /// The SQL that makes the settings of this thread's requests.
    [[nodiscard]] std::vector<std::string> of_this_thread();

private:
    struct Setting {
        const Context* request;
        std::string name;
        std::string sql;
    };

    std::mutex mutex_;
    std::vector<Setting> settings_;
    std::atomic<bool> any_ = false;
};

}  // namespace jtx::detail::sqlite
