#pragma once

#include <jtx/mode.hpp>

namespace jtx::detail {

/// What the thread is in when a request comes.
enum class Situation { nothing, no_transaction, transaction };

enum class Action {
    open_transaction,
    open_without_transaction,
    join,
    join_by_scope,
    set_savepoint,
    refuse
};

/// This is all of propagation. `same_scope` says that the request has the same scope as the one
/// that opened what the thread is in.
constexpr Action decide(Propagation propagation, Situation situation, bool same_scope) noexcept {
    if (same_scope && propagation != Propagation::nested) {
        return Action::join_by_scope;
    }
    const bool inside = situation == Situation::transaction;
    const auto without =
        situation == Situation::no_transaction ? Action::join : Action::open_without_transaction;
    switch (propagation) {
        case Propagation::required:
            return inside ? Action::join : Action::open_transaction;
        case Propagation::supports:
            return inside ? Action::join : without;
        case Propagation::mandatory:
            return inside ? Action::join : Action::refuse;
        case Propagation::requires_new:
            return Action::open_transaction;
        case Propagation::not_supported:
            return without;
        case Propagation::never:
            return inside ? Action::refuse : without;
        case Propagation::nested:
            return inside ? Action::set_savepoint : Action::open_transaction;
    }
    return Action::refuse;
}

}  // namespace jtx::detail
