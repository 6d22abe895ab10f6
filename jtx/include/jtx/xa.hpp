#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include <jtx/resource.hpp>

namespace jtx {

namespace detail {
class XaBranch;
}

/// XA's name for a branch. Each of its two byte strings has at most 64 bytes.
struct Xid {
    std::int32_t format_id = 0;
    /// In jtx's own Xids: the transaction id, a colon, and the manager's node name.
    std::string global_id{};
    std::string branch_qualifier{};

    friend auto operator<=>(const Xid&, const Xid&) = default;
};

/// How an XaResource tells what became of a branch. Any other exception means that it is not known.
class XaError : public ResourceError {
public:
    /// With XA's own numbers, which `code()` returns.
    enum class Kind {
        rolled_back = 100,       ///< XA_RB*: the resource manager has rolled the branch back.
        heuristic_hazard = 8,    ///< It may have been ended, either way.
        heuristic_commit = 7,    ///< It was committed without being told to.
        heuristic_rollback = 6,  ///< It was rolled back without being told to.
        heuristic_mixed = 5,     ///< A part was committed, and a part rolled back.
        unknown_xid = -4,        ///< XAER_NOTA: there is no such branch.
    };

    XaError(Kind kind, const std::string& message)
        : ResourceError(message, static_cast<int>(kind)) {}

    [[nodiscard]] Kind kind() const noexcept { return static_cast<Kind>(code()); }
};

/// One connection to an XA resource manager, as JTA's XAResource.
class XaResource {
public:
    enum class Start { new_branch, join, resume };
    enum class End { success, fail, suspend };

    XaResource() = default;
    XaResource(const XaResource&) = delete;
    XaResource& operator=(const XaResource&) = delete;
    virtual ~XaResource() = default;

    /// The connection's work belongs to the branch from `start` until `end`.
    virtual void start(const Xid& xid, Start how) = 0;
    virtual void end(const Xid& xid, End how) = 0;
    virtual Vote prepare(const Xid& xid) = 0;
    /// With `one_phase`, the branch was not prepared.
    virtual void commit(const Xid& xid, bool one_phase) = 0;
    virtual void rollback(const Xid& xid) = 0;
    /// All branches that are prepared or were ended heuristically, whoever made them.
    virtual std::vector<Xid> recover() = 0;
    /// Discards what is known of a branch that was ended heuristically.
    virtual void forget(const Xid& xid) = 0;
    [[nodiscard]] virtual bool is_same_resource_manager(const XaResource& other) const = 0;
};

/// One XA resource manager as a jtx resource. It prepares, and has no savepoints.
class Xa final : public Resource {
public:
    struct Options {
        /// The same text in every program that uses this resource manager, and for no other one.
        std::string identity{};
        /// Opens a connection for recovery. Called from any thread.
        std::function<std::shared_ptr<XaResource>()> connect{};
        Stage stage = Stage::other;
    };

    class Access {
    public:
        explicit Access(BranchRef<detail::XaBranch> branch) noexcept : branch_(std::move(branch)) {}

        /// Starts the branch on `connection`, or joins or resumes it there. All connections that
        /// one transaction enlists must be of the same resource manager.
        void enlist(const std::shared_ptr<XaResource>& connection) const;
        /// Ends the connection's work in the branch; the commit does that for all that are left.
        /// `fail` marks the transaction rollback-only.
        void delist(const std::shared_ptr<XaResource>& connection, XaResource::End how) const;

    private:
        BranchRef<detail::XaBranch> branch_;
    };

    /// Throws UsageError if `identity` or `connect` is empty.
    explicit Xa(Options options);

private:
    std::unique_ptr<Branch> begin(Context& context) override;
    [[nodiscard]] Traits traits() const override;
    Identity identify(Deadline deadline) override;
    Listing list_prepared(Deadline deadline) override;
    std::optional<BranchEnd> finish(TransactionId transaction, Verdict verdict,
                                    Deadline deadline) override;
    [[nodiscard]] std::shared_ptr<XaResource> connect() const;

    Options options_;
    Identity identity_;
};

}  // namespace jtx
