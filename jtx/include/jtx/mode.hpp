#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

namespace jtx {

/// How a request relates to the transaction that its thread already has.
enum class Propagation {
    required,       ///< Joins it, or opens one.
    supports,       ///< Joins it, or runs without one.
    mandatory,      ///< Joins it, or throws PropagationError.
    requires_new,   ///< Suspends it and opens another.
    not_supported,  ///< Suspends it and runs without one.
    never,          ///< Throws PropagationError if there is one.
    nested,         ///< Sets a savepoint in it, or opens one.
};

/// Ordered from weak to strong. A resource gives the level asked for, or a stronger one.
enum class Isolation {
    resource_default,
    read_uncommitted,
    read_committed,
    repeatable_read,
    serializable,
};

/// The context of a request: an object's address, or a name compared by its text.
/// A request in the scope that opened the current transaction joins it, whatever its propagation.
class Scope {
public:
    Scope() = default;
    Scope(const void* object) : object_(object) {}
    Scope(std::string name) : name_(std::move(name)) {}
    Scope(std::string_view name) : name_(name) {}
    Scope(const char* name) : name_(name != nullptr ? name : "") {}
    Scope(std::nullptr_t) {}

    /// False for no scope: the default, a null pointer or an empty name.
    explicit operator bool() const noexcept { return object_ != nullptr || !name_.empty(); }
    friend bool operator==(const Scope&, const Scope&) = default;

private:
    const void* object_ = nullptr;
    std::string name_;
};

/// What a request asks for.
struct Mode {
    Propagation propagation = Propagation::required;
    Isolation isolation = Isolation::resource_default;
    bool read_only = false;
    /// Bounds every wait and running statement. Under `run` it covers all attempts together.
    std::optional<std::chrono::milliseconds> timeout{};
    /// How often `run` tries a block that ends in a Conflict.
    int attempts = 1;
    Scope scope{};
    /// Shown in errors and events.
    std::string name{};
};

std::string_view to_string(Propagation propagation) noexcept;
std::string_view to_string(Isolation isolation) noexcept;

}  // namespace jtx
