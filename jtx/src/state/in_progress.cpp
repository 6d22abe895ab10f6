#include "state/in_progress.hpp"

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <vector>

#include "base/process.hpp"

namespace jtx::detail {
namespace {

struct WorkInProgress {
    struct Worker {
        TransactionId transaction;
        InProgress::Work work;
    };
    struct Sleeper {
        TransactionId transaction;
        std::condition_variable* alarm;
    };

    auto find(TransactionId transaction) {
        return std::ranges::find(workers, transaction, &Worker::transaction);
    }
    void wake(TransactionId transaction) const noexcept {
        for (const auto& sleeper : sleepers) {
            if (sleeper.transaction == transaction) {
                sleeper.alarm->notify_one();
            }
        }
    }

    std::mutex mutex;
    std::vector<Worker> workers;
    std::vector<Sleeper> sleepers;
};

}  // namespace

InProgress::InProgress(TransactionId transaction, Work work) : transaction_(transaction) {
    auto& all = one_per_process<WorkInProgress>();
    const std::lock_guard lock(all.mutex);
    is_first_ = all.find(transaction) == all.workers.end();
    if (is_first_) {
        all.workers.push_back({transaction, work});
    }
}

InProgress::~InProgress() {
    auto& all = one_per_process<WorkInProgress>();
    const std::lock_guard lock(all.mutex);
    if (const auto own = all.find(transaction_); is_first_ && own != all.workers.end()) {
        all.workers.erase(own);
        all.wake(transaction_);
    }
}

void InProgress::wake_waiters() const noexcept {
    auto& all = one_per_process<WorkInProgress>();
    const std::lock_guard lock(all.mutex);
    all.wake(transaction_);
}

std::optional<InProgress::Work> InProgress::on(TransactionId transaction) noexcept {
    auto& all = one_per_process<WorkInProgress>();
    const std::lock_guard lock(all.mutex);
    const auto worker = all.find(transaction);
    return worker != all.workers.end() ? std::optional(worker->work) : std::nullopt;
}

void InProgress::wait_for(TransactionId transaction, Deadline until) {
    auto& all = one_per_process<WorkInProgress>();
    std::unique_lock lock(all.mutex);
    if (all.find(transaction) != all.workers.end()) {
        std::condition_variable alarm;
        all.sleepers.push_back({transaction, &alarm});
        alarm.wait_until(lock, until);
        std::erase_if(all.sleepers, [&](const auto& sleeper) { return sleeper.alarm == &alarm; });
    }
}

bool InProgress::has_waiters(TransactionId transaction) noexcept {
    auto& all = one_per_process<WorkInProgress>();
    const std::lock_guard lock(all.mutex);
    return std::ranges::count(all.sleepers, transaction, &WorkInProgress::Sleeper::transaction) > 0;
}

}  // namespace jtx::detail
