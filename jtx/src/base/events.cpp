#include <array>
#include <atomic>
#include <cstdio>
#include <mutex>
#include <ostream>

#include <jtx/errors.hpp>
#include <jtx/events.hpp>

#include "base/enquote.hpp"
#include "base/trace.hpp"
#include "support/platform/process.hpp"

namespace jtx {
namespace {

std::string to_json(const Event& event) {
    const auto text = [](std::string_view value) { return detail::enquote(value, "\\u00"); };
    return "{\"event\":" + text(to_string(event.kind)) +                   //
           ",\"transaction\":" + text(to_string(event.transaction)) +      //
           ",\"name\":" + text(event.name) +                               //
           ",\"resource\":" + text(event.resource) +                       //
           ",\"detail\":" + text(event.detail) +                           //
           ",\"duration_ns\":" + std::to_string(event.duration.count()) +  //
           ",\"depth\":" + std::to_string(event.depth) + "}\n";
}

}  // namespace

Observer json_lines(std::ostream& out) {
    return [&out, mutex = std::make_shared<std::mutex>()](const Event& event) {
        const auto line = to_json(event);
        const std::lock_guard lock(*mutex);
        out << line << std::flush;
    };
}

struct Counters::Counts {
    using ByKind =
        std::array<std::atomic<std::uint64_t>, static_cast<std::size_t>(EventKind::recovery) + 1>;
    ByKind requests{};
    ByKind branches{};
};

Counters::Counters() : counts_(std::make_shared<Counts>()) {}

void Counters::operator()(const Event& event) const noexcept {
    auto& counts = event.resource.empty() ? counts_->requests : counts_->branches;
    counts[static_cast<std::size_t>(event.kind)].fetch_add(1, std::memory_order_relaxed);
}

std::uint64_t Counters::requests(EventKind kind) const noexcept {
    return counts_->requests[static_cast<std::size_t>(kind)];
}

std::uint64_t Counters::branches(EventKind kind) const noexcept {
    return counts_->branches[static_cast<std::size_t>(kind)];
}

bool detail::trace_wanted() noexcept {
    const auto value = environment_variable("JTX_TRACE").value_or("");
    return !value.empty() && value != "0";
}

void detail::trace(const Event& event) {
    const bool of_branch = !event.resource.empty();
    auto line = "jtx " + to_string(event.transaction) + " ";
    line.append(2 * (event.depth + (of_branch ? 1 : 0)), ' ').append(to_string(event.kind));
    if (const auto subject = of_branch ? event.resource : event.name; !subject.empty()) {
        line += " " + quote(subject);
    }
    if (!event.detail.empty()) {
        line.append(" ").append(event.detail);
    }
    if (const auto micros = event.duration / std::chrono::microseconds(1); micros > 0) {
        line += " (" + std::to_string(micros) + " us)";
    }
    std::fprintf(stderr, "%s\n", line.c_str());
}

}  // namespace jtx
