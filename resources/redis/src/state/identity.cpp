#include "state/identity.hpp"

#include <algorithm>
#include <sstream>

#include "command/refusal.hpp"
#include "support/platform/process.hpp"

namespace jtx::detail::redis {
namespace {

constexpr std::size_t most_former_identities = 16;

/// The script whose presence in the cache marks the server on which `identity` is valid.
std::string marker_of(Identity identity) {
    return "return 0 -- the home of jtx's identity " + to_string(identity);
}

}  // namespace

DatabaseIdentity::DatabaseIdentity(Server& server, const ScriptRunner& scripts)
    : server_(server),
      scripts_(scripts),
      place_(std::to_string(server.url().database) + " " + quote(scripts.state_key())) {}

DatabaseIdentity::Known DatabaseIdentity::known() const {
    const std::lock_guard lock(mutex_);
    return known_;
}

void DatabaseIdentity::forget(std::uint64_t epoch) {
    const std::lock_guard lock(mutex_);
    if (known_.epoch == epoch) {
        known_ = {.identity = std::nullopt, .epoch = epoch + 1};
        // The connections may still lead to the server that had the identity.
        server_.drop_connections();
    }
}

void DatabaseIdentity::confirm(Session& session, const Known& known, const StoredIdentity& stored,
                               const TimeLimit& limit) {
    if (known.identity &&
        (known.identity != stored.identity || !is_at_home(session, stored, limit))) {
        forget(known.epoch);
    }
}

Identity DatabaseIdentity::identify(Deadline deadline) {
    for (;;) {
        if (const auto identity = known().identity) {
            return *identity;
        }
        server_.for_recovery(
            deadline, [&](Session& session) { learn(session, server_.command_limit(deadline)); });
    }
}

void DatabaseIdentity::learn(Session& session, const TimeLimit& limit) {
    const auto before = known();
    // A session of an earlier epoch may lead to an earlier server.
    if (before.identity || !session.is_current()) {
        return;
    }
    const auto stored = read(session, limit);
    auto found = stored.identity;
    if (!is_at_home(session, stored, limit)) {
        found = Identity::random();
        if (!replace(session, stored, *found, limit)) {
            return;
        }
    }
    const std::lock_guard lock(mutex_);
    if (known_.epoch == before.epoch && !known_.identity) {
        known_.identity = found;
    }
}

Identity DatabaseIdentity::renew(Deadline deadline) {
    const auto renewed = server_.for_recovery(deadline, [&](Session& session) {
        const auto limit = server_.command_limit(deadline);
        const auto fresh = Identity::random();
        while (!replace(session, read(session, limit), fresh, limit)) {
        }
        return fresh;
    });
    forget(known().epoch);
    return renewed;
}

void DatabaseIdentity::restore(Session& session, Identity identity, const TimeLimit& limit) const {
    replace(session, {}, identity, limit);
}

std::optional<Identity> DatabaseIdentity::valid(Session& session, const StoredIdentity& stored,
                                                const TimeLimit& limit) const {
    // Format 1 stores no home. Only decisions of jtx 0.1 name such an identity.
    const bool has_no_home = stored.place.empty();
    const bool is_known = stored.place == place_ && stored.identity == known().identity;
    return has_no_home || is_known || is_at_home(session, stored, limit) ? stored.identity
                                                                         : std::nullopt;
}

std::vector<Identity> DatabaseIdentity::former(Deadline deadline) const {
    return server_.for_recovery(deadline, [&](Session& session) {
        const auto limit = server_.command_limit(deadline);
        auto stored = read(session, limit);
        if (stored.identity && !valid(session, stored, limit)) {
            stored.former.insert(stored.former.begin(), *stored.identity);
        }
        return std::move(stored.former);
    });
}

Words DatabaseIdentity::read_command() const {
    return {"HMGET", scripts_.state_key(), "format", "identity", "home"};
}

StoredIdentity DatabaseIdentity::read(Session& session, const TimeLimit& limit) const {
    return parse(session.call_all({read_command()}, limit).front());
}

StoredIdentity DatabaseIdentity::parse(const RedisReply& reply) const {
    const auto key = [&] { return "jtx's key " + quote(scripts_.state_key()); };
    if (reply.elements.size() != 3) {
        throw_refusal(server_.url().describe() + " refused to read " + key(), reply.text);
    }
    const auto& format = reply.elements[0];
    if (format.kind != RedisReply::Kind::nil && format.text != "1" &&
        format.text != format_version) {
        scripts_.refuse_format(format.text);
    }
    const auto identity_in = [&](const std::string& text) {
        if (const auto identity = Identity::parse(text)) {
            return *identity;
        }
        throw ResourceError(key() + " in " + server_.url().describe() +
                            " is damaged: it has the identity " + quote(text));
    };
    StoredIdentity stored;
    if (reply.elements[1].kind != RedisReply::Kind::nil) {
        stored.identity = identity_in(reply.elements[1].text);
    }
    std::istringstream home(reply.elements[2].text);
    std::getline(std::getline(home, stored.place), stored.address);
    for (std::string line; std::getline(home, line);) {
        stored.former.push_back(identity_in(line));
    }
    return stored;
}

// The url alone would not do, since a name can move to a promoted replica. Nor would the server's
// own end of the connection, which is the same in every container.
std::string DatabaseIdentity::address_of(Session& session, const TimeLimit& limit) const {
    // A user who may not ask goes by the url and the host's name.
    const auto client = session.call({"CLIENT", "INFO"}, {}, limit);
    std::string own_end;
    if (const auto start = client.text.find(" laddr="); start != std::string::npos) {
        std::istringstream(client.text.substr(start + std::string_view(" laddr=").size())) >>
            own_end;
    }
    const bool is_local = own_end.empty() || own_end.starts_with('/') ||
                          own_end.starts_with("127.") || own_end.starts_with("[::1]");
    return session.server() + " as " + quote(own_end) +
           (is_local ? " on " + quote(host_name()) : "");
}

bool DatabaseIdentity::is_at_home(Session& session, const StoredIdentity& stored,
                                  const TimeLimit& limit) const {
    if (!stored.identity || stored.place != place_) {
        return false;
    }
    if (stored.address == address_of(session, limit)) {
        // A restart has emptied the cache, by which those with other urls know the server.
        scripts_.cache(session, marker_of(*stored.identity), limit);
        return true;
    }
    return scripts_.is_cached(session, marker_of(*stored.identity), limit);
}

bool DatabaseIdentity::replace(Session& session, const StoredIdentity& stored, Identity identity,
                               const TimeLimit& limit) const {
    auto former = stored.former;
    if (stored.identity) {
        former.insert(former.begin(), *stored.identity);
    }
    former.resize(std::min(former.size(), most_former_identities));
    auto home = place_ + "\n" + address_of(session, limit);
    for (const auto one : former) {
        home += "\n" + to_string(one);
    }
    scripts_.cache(session, marker_of(identity), limit);
    const auto expected = stored.identity ? to_string(*stored.identity) : "";
    return scripts_
               .run(session, Script::store_identity, {expected, to_string(identity), home}, limit)
               .word != "replaced";
}

}  // namespace jtx::detail::redis
