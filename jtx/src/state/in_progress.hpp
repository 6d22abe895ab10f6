#pragma once

#include <optional>

#include <jtx/transaction_id.hpp>
#include <jtx/wait.hpp>

namespace jtx::detail {

/// While it lives, the other threads of this process can see that this one is about to end a
/// transaction's prepared branches. They can then sleep until it has, instead of asking the
/// decider.
class InProgress {
public:
    enum class Work { committing, asking };

    InProgress(TransactionId transaction, Work work);
    InProgress(const InProgress&) = delete;
    InProgress& operator=(const InProgress&) = delete;
    ~InProgress();

    /// False if another thread was at work on the transaction already. This object then does
    /// nothing.
    [[nodiscard]] bool is_first() const noexcept { return is_first_; }
    /// Wakes the threads that wait for this transaction, since one of its branches has ended.
    void wake_waiters() const noexcept;

    /// What a thread of this process is doing with the transaction, if anything.
    static std::optional<Work> on(TransactionId transaction) noexcept;
    /// Sleeps until that thread wakes the waiters or stops, or until `until`.
    static void wait_for(TransactionId transaction, Deadline until);
    static bool has_waiters(TransactionId transaction) noexcept;

private:
    TransactionId transaction_;
    bool is_first_ = false;
};

}  // namespace jtx::detail
