#pragma once

#include <cstdint>

#include <jtx/transaction_id.hpp>

// What is unique to this process, and renewed in the child of a fork().

namespace jtx::detail {

TransactionId next_transaction_id() noexcept;

/// From the system's source of entropy.
std::uint64_t random_number();

}  // namespace jtx::detail
