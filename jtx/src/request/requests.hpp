#pragma once

#include <memory>

#include "state/request_stack.hpp"
#include "state/transaction_state.hpp"

// Opening and ending requests. Whoever calls these keeps the unit alive meanwhile.

namespace jtx::detail {

/// These two put a request on the thread's stack. The first may take the texts out of `mode`; the
/// second works for the request `host`.
Frame& open_request(const std::shared_ptr<Engine>& engine, Mode& mode, Deadline deadline);
Frame& attach_request(const Engine& engine, const std::shared_ptr<Unit>& unit, std::uint64_t host);

/// What commit does with a request that called `set_rollback_only` itself.
enum class OwnMark { throws, rolls_back_quietly };

/// Throws UsageError, and changes nothing, unless the request can end now and on this thread.
void require_turn_to_end(Unit& unit, std::uint64_t request, Verdict verdict);
/// These two end the thread's innermost request, whatever they throw.
Outcome commit_request(Unit& unit, OwnMark own_mark);
void roll_back_request(Unit& unit, const std::exception_ptr& cause) noexcept;

/// Rolls a request back wherever it is; if it is not its turn, that is reported.
void abandon_request(Unit& unit, std::uint64_t request, Role role,
                     const std::exception_ptr& cause) noexcept;
/// Ends a request that is not this thread's innermost. Its unit can then only roll back.
void end_out_of_turn(Unit& unit, std::uint64_t request, Role role, std::string_view why,
                     bool is_misuse) noexcept;
/// Rolls back a unit whose opener was ended out of turn, unless an operation is still running.
void roll_back_if_dropped(Unit& unit) noexcept;

}  // namespace jtx::detail
