#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "root/root.hpp"
#include "staging.hpp"
#include "view.hpp"

namespace jtx::detail::files {

/// A transaction's work before its commit: its view, and the history of steps that made it.
///
/// The commit runs the history again on the disk as it is then. If every step gives the same
/// answer, the transaction might as well have run at that instant. A write gives no answer, so
/// it conflicts with nothing.
class Workspace {
public:
    /// Returns a digest of its answer.
    using Step = std::function<std::uint64_t(View&)>;

    Workspace(Root& root, Context& context);

    /// The operations of Files::Access.
    Kind kind(const std::string& path);
    std::optional<std::uint64_t> size(const std::string& path);
    std::vector<std::string> list(const std::string& path, bool recursive);
    std::optional<std::chrono::system_clock::time_point> last_write_time(const std::string& path);
    std::optional<Content> open(const std::string& path);
    /// `fill` returns the size. A file that replaces none gets the `fresh` attributes.
    void write(const std::string& path, const std::function<std::uint64_t(File&)>& fill,
               const Attributes& fresh = {});
    void append(const std::string& path, std::string_view bytes);
    std::uint64_t remove(const std::string& path, bool recursive);
    /// Runs an operation that answers nothing.
    void change(const std::string& path, std::function<void(View&)> operation);
    /// Runs `query(View&)` as a step, and returns its answer, which `digest` sums up.
    template <class Query, class Digest>
    auto ask(const std::string& path, Query query, Digest digest) {
        std::optional<decltype(query(view_))> answer;
        Step step = [query, digest](View& view) { return digest(query(view)); };
        attempt(path, step, [&] { answer.emplace(query(view_)); }, [&] { answer.reset(); });
        record({path, std::move(step), digest(*answer)});
        return std::move(*answer);
    }

    void set_savepoint();
    void release_savepoint();
    void roll_back_to_savepoint();

    [[nodiscard]] bool changed() const { return view_.mark() != 0; }
    [[nodiscard]] bool used() const { return !history_.empty(); }
    [[nodiscard]] Staging& staging() { return staging_; }
    /// Runs the history on a new view. Throws Conflict if a step now gives another answer.
    void replay(View& view) const;

private:
    struct Entry {
        std::string path{};
        /// Empty for a rollback to a savepoint.
        Step step{};
        std::uint64_t digest = 0;
        /// How long the history was at that savepoint.
        std::size_t back_to = 0;
    };
    struct Savepoint {
        std::size_t view;
        std::size_t history;
    };

    void attempt(const std::string& path, const Step& step, const std::function<void()>& run,
                 const std::function<void()>& discard = {});
    void record(Entry entry);
    Attributes attributes_for(const std::string& path, const Attributes& fresh);

    Root& root_;
    Context& context_;
    /// False where no commit will look at the history.
    const bool recording_;
    Staging staging_;
    View view_;
    std::vector<Entry> history_;
    std::vector<Savepoint> savepoints_;
    std::uint64_t attempts_ = 0;
};

}  // namespace jtx::detail::files
