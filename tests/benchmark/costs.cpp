// What a commit waits for, counted: syncs of the disk, and round trips to servers.

#include <cmath>

#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <jtx/postgres.hpp>

#include "shop.hpp"
#include "support/postgres_server.hpp"

namespace jtx::bench {
namespace {

std::atomic<int> syncs = 0;
std::atomic<int> sends = 0;

void count_costs(benchmark::State& state) {
    const test::TempDir dir;
    const DefaultRedis server;
    const test::PostgresServer postgres;
    postgres.query("CREATE TABLE orders(item text)");
    Shop shop(dir, server);
    const auto pg = shop.manager.add<Postgres>("pg", {.url = postgres.url()});

    using Work = std::function<void(Transaction&)>;
    const auto count = [&](const std::string& name, Order order, const Work& more = {}) {
        const auto commit = [&] {
            shop.manager.run([&](Transaction& tx) {
                shop.write(tx, order);
                if (more) {
                    more(tx);
                }
            });
        };
        // These are enough to include the work that jtx does in batches.
        constexpr int commits = 200;
        shop.manager.recover();
        commit();
        syncs = sends = 0;
        time_each(commits, commit);
        verify(sends > 0 || !order.job, "the round trips to be counted");
        const auto each = [](int total) { return std::round(10.0 * total / commits) / 10; };
        report_row(state, name, {{"Syncs", each(syncs)}, {"Round trips", each(sends)}});
    };
    const auto files = [&](int number, const std::string& bytes) -> Work {
        return [&shop, number, bytes](Transaction& tx) {
            for (int file = 0; file < number; ++file) {
                tx.use(shop.docs).write("more/" + std::to_string(file), bytes);
            }
        };
    };
    const Work postgres_row = [&](Transaction& tx) {
        tx.use(pg).execute("INSERT INTO orders VALUES ($1)", "lamp");
    };
    while (state.KeepRunning()) {
        count("Row", {.row = true});
        count("File", {.file = true});
        count("10 files", {}, files(10, invoice));
        count("Job", {.job = true});
        count("Row + job", {.row = true, .job = true});
        count("Row + file", {.row = true, .file = true});
        count("Row + a file of 256 KiB", {.row = true}, files(1, std::string(256 << 10, 'x')));
        count("File + job", {.file = true, .job = true});
        count("Row + file + job", {.row = true, .file = true, .job = true});
        count("Row in PostgreSQL", {}, postgres_row);
        count("Row in PostgreSQL + job", {.job = true}, postgres_row);
        count("Row in PostgreSQL + file + job", {.file = true, .job = true}, postgres_row);
    }
}

void time_of_a_sync(benchmark::State& state) {
    const test::TempDir dir;
    test::write_file(dir / "file", invoice);
    const int file = ::open((dir / "file").c_str(), O_WRONLY | O_CLOEXEC);
    std::vector<double> times;
    while (state.KeepRunning()) {
        times.push_back(time_each(1, [&] {
            verify(::pwrite(file, "y", 1, 0) == 1 && ::fdatasync(file) == 0, "a write and a sync");
        }));
    }
    ::close(file);
    report_row(state, "Overwriting a block, and a sync", {{"Time", median(times), "us"}});
}

[[maybe_unused]] const bool costs_added =
    add("costs/all", 1, count_costs) && add("disk/sync", 200, time_of_a_sync);

}  // namespace
}  // namespace jtx::bench

// These take the place of the C library's functions, also for SQLite and libpq. The assembler
// names keep them apart from the declarations in the system's headers.
int counted_fsync(int file) __asm__("fsync");
int counted_fdatasync(int file) __asm__("fdatasync");
ssize_t counted_send(int socket, const void* bytes, size_t size, int flags) __asm__("send");

int counted_fsync(int file) {
    ++jtx::bench::syncs;
    return static_cast<int>(::syscall(SYS_fsync, file));
}

int counted_fdatasync(int file) {
    ++jtx::bench::syncs;
    return static_cast<int>(::syscall(SYS_fdatasync, file));
}

ssize_t counted_send(int socket, const void* bytes, size_t size, int flags) {
    ++jtx::bench::sends;
    return ::syscall(SYS_sendto, socket, bytes, size, flags, nullptr, 0);
}
