#include "resources.hpp"

#include <utility>

#include "support/utf8_path.hpp"

#ifdef JTX_HAS_FILES
#include <jtx/files.hpp>
#endif
#ifdef JTX_HAS_POSTGRES
#include <jtx/postgres.hpp>
#endif
#ifdef JTX_HAS_REDIS
#include <jtx/redis.hpp>
#endif
#ifdef JTX_HAS_SQLITE
#include <jtx/sqlite.hpp>
#endif

#include "support/text.hpp"
#include "support/utf8_path.hpp"

namespace jtx::detail::config {
namespace {

/// Null for a type that was not built.
using Reader = Addition (*)(Fields&);

template <class R>
Addition addition(typename R::Options options) {
    return [options = std::move(options)](JtxTransactionManager& manager, const std::string& name) {
        manager.add<R>(name, options);
    };
}

#ifdef JTX_HAS_SQLITE
Addition read_sqlite(Fields& fields) {
    Sqlite::Options options;
    fields.read("path", options.path);
    // Neither names a file in the folder, and the resource refuses a URI.
    if (const auto given = options.path.lexically_relative(fields.folder());
        given == ":memory:" || to_utf8(given).starts_with("file:")) {
        options.path = given;
    }
    fields.read("pool_size", options.pool_size);
    fields.read("lock_timeout", options.lock_timeout);
    fields.read("journal_mode", options.journal_mode,
                {{"wal", Sqlite::JournalMode::wal},
                 {"rollback", Sqlite::JournalMode::rollback},
                 {"unchanged", Sqlite::JournalMode::unchanged}});
    fields.read("synchronous", options.synchronous,
                {{"off", Sqlite::Synchronous::off},
                 {"normal", Sqlite::Synchronous::normal},
                 {"full", Sqlite::Synchronous::full},
                 {"extra", Sqlite::Synchronous::extra}});
    fields.read("foreign_keys", options.foreign_keys);
    fields.read("create", options.create);
    fields.read("statement_cache_size", options.statement_cache_size);
    fields.read("group_commit", options.group_commit);
    fields.finish("path");
    return addition<Sqlite>(std::move(options));
}
#else
constexpr Reader read_sqlite = nullptr;
#endif

#ifdef JTX_HAS_FILES
Addition read_files(Fields& fields) {
    Files::Options options;
    fields.read("root", options.root);
    fields.read("lock_timeout", options.lock_timeout);
    fields.read("allow_links_out", options.allow_links_out);
    fields.finish("root");
    return addition<Files>(std::move(options));
}
#else
constexpr Reader read_files = nullptr;
#endif

#ifdef JTX_HAS_REDIS
/// Puts `folder` before the relative paths of the certificates that a url names.
std::string anchor_certificates(std::string url, const std::filesystem::path& folder) {
    std::string prefix;
    for (const char byte : to_utf8(folder / "")) {
        append_hex(prefix += '%', static_cast<unsigned char>(byte), 2);
    }
    for (auto at = url.find('?'); at != std::string::npos; at = url.find('&', at + 1)) {
        const auto parameter = url.substr(at + 1, url.find('&', at + 1) - at - 1);
        const auto name = parameter.substr(0, parameter.find('=') + 1);
        const auto path = parameter.substr(name.size());
        if ((name == "ca_file=" || name == "cert_file=" || name == "key_file=") && !path.empty() &&
            !path_from_utf8(path).has_root_path() && !lower_case(path).starts_with("%2f")) {
            url.insert(at + 1 + name.size(), prefix);
        }
    }
    return url;
}

Addition read_redis(Fields& fields) {
    Redis::Options options;
    fields.read("url", options.url);
    options.url = anchor_certificates(std::move(options.url), fields.folder());
    fields.read("pool_size", options.pool_size);
    fields.read("lock_timeout", options.lock_timeout);
    fields.read("connect_timeout", options.connect_timeout);
    fields.read("command_timeout", options.command_timeout);
    fields.read("key_prefix", options.key_prefix);
    fields.read("max_writes", options.max_writes);
    fields.read("max_bytes", options.max_bytes);
    fields.read("wait_for_replicas", options.wait_for_replicas);
    fields.read("replica_timeout", options.replica_timeout);
    fields.finish("url");
    return addition<Redis>(std::move(options));
}
#else
constexpr Reader read_redis = nullptr;
#endif

#ifdef JTX_HAS_POSTGRES
Addition read_postgres(Fields& fields) {
    Postgres::Options options;
    fields.read("url", options.url);
    fields.read("pool_size", options.pool_size);
    fields.read("lock_timeout", options.lock_timeout);
    fields.read("connect_timeout", options.connect_timeout);
    fields.read("command_timeout", options.command_timeout);
    fields.read("claim_timeout", options.claim_timeout);
    fields.read("schema", options.schema);
    fields.finish("url");
    return addition<Postgres>(std::move(options));
}
#else
constexpr Reader read_postgres = nullptr;
#endif

}  // namespace

Addition read_resource(Fields& fields) {
    Reader reader = nullptr;
    fields.read("type", reader,
                {{"sqlite", read_sqlite},
                 {"files", read_files},
                 {"redis", read_redis},
                 {"postgres", read_postgres},
                 {"postgresql", read_postgres}});
    if (reader == nullptr) {
        fields.refuse("type", fields.has("type")
                                  ? "names a resource that this jtx was built without"
                                  : "is missing");
    }
    return reader(fields);
}

}  // namespace jtx::detail::config
