#include "postgres_server.hpp"

#include <stdexcept>
#include <system_error>
#include <vector>

#include <libpq-fe.h>
#include <pwd.h>
#include <unistd.h>

namespace jtx::test {
namespace {

namespace fs = std::filesystem;

/// PostgreSQL refuses to run as root.
const passwd* server_account() {
    if (::geteuid() != 0) {
        return nullptr;
    }
    const auto* account = ::getpwnam("postgres");
    return account != nullptr ? account : ::getpwnam("nobody");
}

void give_to_server(const fs::path& folder) {
    const auto* account = server_account();
    if (account == nullptr) {
        return;
    }
    const auto give = [&](const fs::path& path) {
        if (::chown(path.c_str(), account->pw_uid, account->pw_gid) != 0) {
            throw std::system_error(errno, std::generic_category(), "chown");
        }
    };
    give(folder);
    for (const auto& entry : fs::recursive_directory_iterator(folder)) {
        give(entry.path());
    }
}

std::vector<std::string> server_command(const std::string& program,
                                        const std::vector<std::string>& arguments) {
    // On SIGQUIT the server takes its own children and its shared memory with it.
    std::vector<std::string> command{"setpriv", "--pdeathsig=QUIT"};
    if (const auto* account = server_account()) {
        command.push_back("--reuid=" + std::to_string(account->pw_uid));
        command.push_back("--regid=" + std::to_string(account->pw_gid));
        command.emplace_back("--clear-groups");
    }
    command.push_back(program);
    command.insert(command.end(), arguments.begin(), arguments.end());
    return command;
}

/// Copying a cluster is several times faster than initdb, so the first one is kept in the build
/// folder, if that can be written.
void make_cluster(const TempDir& folder) {
    const fs::path kept = fs::path(JTX_POSTGRES_TEMPLATE).concat(std::to_string(::geteuid()));
    const auto data = folder / "data";
    if (fs::exists(kept)) {
        fs::copy(kept, data, fs::copy_options::recursive);
        give_to_server(folder.path());
        return;
    }
    give_to_server(folder.path());
    ChildProcess initdb(server_command(PostgresServer::program("initdb"),
                                       {"-D", data, "-U", "postgres", "-A", "trust", "-N",
                                        "--no-locale", "-E", "UTF8", "--wal-segsize=2"}),
                        folder / "log");
    if (initdb.wait() != 0) {
        throw std::runtime_error("initdb failed: " + read_file(folder / "log").value_or(""));
    }
    const auto draft = fs::path(kept).concat("." + std::to_string(::getpid()));
    std::error_code error;
    fs::copy(data, draft, fs::copy_options::recursive, error);
    if (!error) {
        fs::rename(draft, kept, error);
    }
    fs::remove_all(draft, error);
}

void make_standby(const TempDir& folder, const PostgresServer& primary) {
    give_to_server(folder.path());
    ChildProcess backup(
        server_command(PostgresServer::program("pg_basebackup"),
                       {"-D", folder / "data", "--dbname", primary.url(), "--no-sync",
                        "--no-manifest", "--checkpoint=fast", "--write-recovery-conf"}),
        folder / "log");
    if (backup.wait() != 0) {
        throw std::runtime_error("pg_basebackup failed: " + read_file(folder / "log").value_or(""));
    }
}

}  // namespace

PostgresClient::PostgresClient(const std::string& url)
    : connection_(PQconnectdb(url.c_str()), &PQfinish) {
    if (PQstatus(connection_.get()) != CONNECTION_OK) {
        throw std::runtime_error(PQerrorMessage(connection_.get()));
    }
}

std::string PostgresClient::query(const std::string& sql) {
    const std::unique_ptr<PGresult, decltype(&PQclear)> result(
        PQexec(connection_.get(), sql.c_str()), &PQclear);
    const auto status = PQresultStatus(result.get());
    if (status != PGRES_COMMAND_OK && status != PGRES_TUPLES_OK) {
        throw std::runtime_error(PQerrorMessage(connection_.get()));
    }
    std::string text;
    for (int row = 0; row < PQntuples(result.get()); ++row) {
        text += row > 0 ? "\n" : "";
        for (int column = 0; column < PQnfields(result.get()); ++column) {
            text.append(column > 0 ? "|" : "").append(PQgetvalue(result.get(), row, column));
        }
    }
    return text;
}

PostgresServer::PostgresServer(Options options) : options_(options), owner_(::getpid()) {
    if (options_.primary != nullptr) {
        make_standby(folder_, *options_.primary);
    } else {
        make_cluster(folder_);
    }
    restart();
}

PostgresServer::~PostgresServer() {
    if (owner_ == ::getpid()) {
        crash();
    }
}

std::string PostgresServer::program(const std::string& name) {
    return fs::path(JTX_POSTGRES_BIN_DIR) / name;
}

std::string PostgresServer::url(const std::string& database) const {
    return "host='" + folder_.path().string() + "' port=5432 user=postgres dbname=" + database;
}

void PostgresServer::create_database(const std::string& name) const {
    query("CREATE DATABASE " + name);
}

std::string PostgresServer::query(const std::string& sql, const std::string& database) const {
    return PostgresClient(url(database)).query(sql);
}

void PostgresServer::crash() {
    if (process_) {
        process_->signal(SIGQUIT);
        process_->signal(SIGCONT);
        process_->wait();
        process_.reset();
    }
}

void PostgresServer::restart_as_standby() {
    query("CHECKPOINT");
    write_file(folder_ / "data/standby.signal", "");
    restart();
}

void PostgresServer::restart() {
    crash();
    process_.emplace(
        server_command(
            program("postgres"),
            {"-D", folder_ / "data", "-k", folder_.path(), "-p", "5432",
             "--listen_addresses=", "--shared_buffers=16MB", "--dynamic_shared_memory_type=mmap",
             "--max_wal_size=1GB", options_.fsync ? "--fsync=on" : "--fsync=off",
             "--max_prepared_transactions=" + std::to_string(options_.max_prepared_transactions)}),
        folder_ / "log");
    const bool settled =
        eventually([&] { return !process_->running() || PQping(url().c_str()) == PQPING_OK; });
    if (!settled || !process_->running()) {
        throw std::runtime_error("postgres did not start: " +
                                 read_file(folder_ / "log").value_or(""));
    }
}

PostgresPooler::PostgresPooler(const PostgresServer& server, int backends) {
    write_file(folder_ / "settings",
               "[databases]\n* = host=" + server.socket().parent_path().string() +
                   " port=5432 user=postgres\n"
                   "[pgbouncer]\nlisten_port = 6432\nauth_type = any\npool_mode = transaction\n"
                   "server_round_robin = 1\ndefault_pool_size = " +
                   std::to_string(backends) + "\nunix_socket_dir = " + folder_.path().string() +
                   "\n");
    give_to_server(folder_.path());
    process_.emplace(server_command(JTX_PGBOUNCER, {folder_ / "settings"}), folder_ / "log");
    const bool settled =
        eventually([&] { return !process_->running() || PQping(url().c_str()) == PQPING_OK; });
    if (!settled || !process_->running()) {
        throw std::runtime_error("pgbouncer did not start: " +
                                 read_file(folder_ / "log").value_or(""));
    }
}

std::string PostgresPooler::url(const std::string& database) const {
    return address() + " user=postgres dbname=" + database;
}

std::string PostgresPooler::address() const {
    return "host='" + folder_.path().string() + "' port=6432";
}

}  // namespace jtx::test
