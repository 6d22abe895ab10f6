#include "log.hpp"

#include <algorithm>
#include <array>
#include <cerrno>
#include <utility>

#include <jtx/errors.hpp>

#include "evidence.hpp"
#include "support/clock.hpp"

namespace jtx::detail::files {
namespace {

using Type = Record::Type;

/// The file grows by this many zeros, so that most syncs have no new size to store.
constexpr std::uint64_t growth = 32768;
/// Left for each open batch, since the records that end it must fit on a full disk too.
constexpr std::uint64_t room_to_end = 512;
/// Left for the commits that make room on a full disk.
constexpr std::uint64_t room_to_remove = 8192;
/// The lengths at which a log is rewritten. Carried files fill it faster.
constexpr std::uint64_t long_log = 49152;
constexpr std::uint64_t long_log_with_files = 262144;
constexpr std::size_t tail_size = 128;
/// Enough for the first line.
constexpr std::size_t head_size = 80;
/// How long a rewrite waits for others to close the log. Their syncs must have time to end.
constexpr std::chrono::milliseconds wait_for_readers{500};

/// Grows `file` to at least `needed` bytes, and by `spare` more if it can. Returns its size.
std::uint64_t reserve(File& file, std::uint64_t needed, std::uint64_t spare = 0) {
    const std::uint64_t size = file.status().size;
    if (size < needed) {
        try {
            file.write(size, std::string(((needed + spare) / growth + 1) * growth - size, '\0'));
        } catch (const ResourceError&) {
            if (file.status().size < needed) {
                throw;
            }
        }
        return file.status().size;
    }
    return size;
}

bool is_forbidden(const ResourceError& error) {
    return error.code() == EACCES || error.code() == EPERM || error.code() == EROFS;
}

/// Whether a power loss may take the record without harm.
bool is_passing(Type type) {
    return type == Type::synced || type == Type::hold || type == Type::wait ||
           type == Type::released || type == Type::stamp;
}

}  // namespace

void Log::Handle::add_text(std::string_view text) {
    head += text.substr(0, head_size - head.size());
    unsynced += text;
    tail += text.substr(text.size() - std::min(text.size(), tail_size));
    tail.erase(0, tail.size() - std::min(tail.size(), tail_size));
}

void Log::Handle::note_synced(std::uint64_t offset) {
    if (offset > synced) {
        unsynced.erase(0, offset - synced);
        first_synced = synced == 0 ? offset : first_synced;
        synced = offset;
    }
}

Log::Use::~Use() {
    if (!log_.site_.traits.replaces_open_files) {
        log_.handle_.file.reset();
    }
}

/// Someone who makes all files under the root read-only does not mean to stop the program.
std::unique_ptr<File> Log::open_to_write() const {
    Disk& disk = site_.disk;
    try {
        return disk.open(site_.log, Disk::Open::write);
    } catch (const ResourceError& error) {
        if (error.code() != EACCES) {
            throw;
        }
    }
    disk.set_attributes(site_.log, {.mode = disk.status(site_.log).mode | 0600U});
    return disk.open(site_.log, Disk::Open::write);
}

/// Whether the log is the file that was read, which is then open if there is one.
bool Log::is_same_file() {
    if (handle_.replaced) {
        return false;
    }
    if (handle_.file || handle_.inode == 0) {
        return site_.disk.inode(site_.log) == handle_.inode;
    }
    auto file = handle_.writable ? open_to_write() : site_.disk.open(site_.log, Disk::Open::read);
    std::string head(handle_.head.size(), '\0');
    if (!file || file->read(0, head) != head.size() || head != handle_.head) {
        return false;
    }
    handle_.file = std::move(file);
    return true;
}

bool Log::refresh() {
    const Use use(*this);
    if (!is_same_file()) {
        load();
    } else if (handle_.file) {
        std::array<char, tail_size + 1> found{};
        const std::size_t known = handle_.tail.size();
        handle_.file->read(handle_.end() - known, {found.data(), known + 1});
        if (std::string_view(found.data(), known) != handle_.tail) {
            load();
        } else if (found.at(known) != 0) {
            read_on(handle_, ledger_);
        }
    }
    return handle_.inode != 0;
}

void Log::load() {
    Handle handle;
    Ledger ledger;
    try {
        handle.file = site_.disk.open(site_.log, Disk::Open::write);
    } catch (const ResourceError& error) {
        if (!is_forbidden(error)) {
            throw;
        }
        handle.file = site_.disk.open(site_.log, Disk::Open::read);
        handle.writable = false;
    }
    if (const auto folder =
            site_.disk.inode(site_.state) != 0 ? site_.disk.identity(site_.state) : std::nullopt) {
        handle.place = folder->inode * 0x9E3779B97F4A7C15U + folder->born;
        site_.check_plain_names();
    }
    if (handle.file) {
        handle.inode = handle.file->status().inode;
        read_on(handle, ledger);
        weigh_evidence(handle, ledger);
    }
    handle_ = std::move(handle);
    ledger_ = std::move(ledger);
    ++loads_;
}

void Log::read_on(Handle& handle, Ledger& ledger) const {
    // What is being written can look like damage, so only a second look at it counts.
    for (std::optional<std::uint64_t> suspect;; suspect = handle.end()) {
        const std::uint64_t start = handle.end();
        handle.capacity = std::max(handle.file->status().size, start);
        std::string text(handle.capacity - start, '\0');
        text.resize(handle.file->read(start, text));
        Scan found;
        try {
            found = scan(text, start);
            if (found.damaged && suspect == start + found.length) {
                throw ResourceError("it is damaged at byte " + std::to_string(*suspect));
            }
        } catch (const ResourceError& error) {
            throw ResourceError("cannot use the log " + quote(site_.log) + ": " +
                                    std::string(error.message()) + "; it is left as it is",
                                EBADMSG);
        }
        handle.torn = found.torn;
        handle.add_text(std::string_view(text).substr(0, found.length));
        for (std::size_t index = 0; index < found.records.size(); ++index) {
            Record& record = found.records[index];
            if (record.type == Type::synced) {
                handle.note_synced(record.number);
            } else if (!is_passing(record.type)) {
                handle.needed = found.ends[index];
            }
            ledger.add(std::move(record));
        }
        if (!found.damaged) {
            return;
        }
    }
}

/// A power loss and a copy both lead to a new reading of the log, so later records can be believed.
void Log::weigh_evidence(Handle& handle, Ledger& ledger) const {
    try {
        auto [undone, stale_slots] = find_undone(site_, ledger);
        handle.has_stale_slots = stale_slots;
        for (Record& rest : undone) {
            ledger.reopen(std::move(rest));
        }
        handle.restored = ledger.stamp && ledger.stamp != stamp_of(site_, handle.inode);
        if (handle.restored || (!ledger.place && is_evidently_copied(site_, ledger))) {
            ledger.note_copy(std::nullopt);
        }
    } catch (const ResourceError& error) {
        // A user who may only read the root can neither look into its state nor repair it.
        if (!is_forbidden(error) || handle.writable) {
            throw;
        }
    }
    if (ledger.place && ledger.place != handle.place) {
        ledger.note_copy(Identity{ledger.seed ^ *ledger.place});
    }
}

std::optional<Identity> Log::identity() const {
    const std::lock_guard lock(mutex_);
    return handle_.inode != 0 ? std::optional(Identity{ledger_.seed ^ handle_.place})
                              : std::nullopt;
}

Log::Position Log::position() const {
    const std::lock_guard lock(mutex_);
    return {loads_, ledger_.applied.size()};
}

Log::Condition Log::condition() const {
    const std::lock_guard lock(mutex_);
    if (handle_.synced == 0 || handle_.has_stale_slots) {
        return Condition::unsafe;
    }
    return ledger_.place == handle_.place && !handle_.restored ? Condition::sound
                                                               : Condition::outdated;
}

bool Log::is_long() const {
    const std::lock_guard lock(mutex_);
    return handle_.end() > std::max({ledger_.carries_spent_files ? long_log_with_files : long_log,
                                     2 * handle_.first_synced, handle_.next_try});
}

void Log::postpone_rewrite() {
    const std::lock_guard lock(mutex_);
    handle_.next_try = handle_.end() + long_log / 4;
}

const Footprint& Log::comparable(const Footprint& work, Footprint& spare) const {
    return site_.has_plain_names() ? work : spare = work.in_any_spelling();
}

std::optional<Log::Obstacle> Log::obstacle(const Footprint& work, Position since,
                                           bool with_holds) const {
    const std::lock_guard lock(mutex_);
    Footprint spare;
    const Footprint& paths = comparable(work, spare);
    for (const auto& [name, batch] : ledger_.open) {
        if (auto overlap =
                with_holds || !batch.only_holds() ? paths.overlap(*batch.record) : std::nullopt) {
            return Obstacle{std::move(*overlap), batch};
        }
    }
    if (since.loads != loads_) {
        return Obstacle{{".", "."}};
    }
    for (auto index = since.applied; index < ledger_.applied.size(); ++index) {
        if (auto overlap = paths.overlap(*ledger_.applied[index].record)) {
            return Obstacle{std::move(*overlap)};
        }
    }
    return std::nullopt;
}

std::vector<Waiter> Log::waiters_for(const Footprint& work, const std::string& own) const {
    const std::lock_guard lock(mutex_);
    Footprint spare;
    const Footprint& paths = comparable(work, spare);
    std::vector<Waiter> found;
    for (const auto& [name, wanted] : ledger_.waiters) {
        if (name == own) {
            break;
        }
        const auto path = std::ranges::find_if(wanted, [&](auto& one) { return paths.uses(one); });
        if (path != wanted.end()) {
            found.insert(found.begin(), {name, {*path}});
        }
    }
    return found;
}

void Log::forget_waiter(const std::string& name) {
    const std::lock_guard lock(mutex_);
    std::erase_if(ledger_.waiters, [&](const Waiter& waiter) { return waiter.name == name; });
}

bool Log::has_put(const Footprint& work) const {
    const std::lock_guard lock(mutex_);
    Footprint spare;
    const Footprint& paths = comparable(work, spare);
    return std::ranges::any_of(ledger_.applied, [&](const AppliedBatch& batch) {
        return std::ranges::any_of(batch.record->changes, [&](const Change& change) {
            return change.type == Change::Type::put && paths.writes(change.path);
        });
    });
}

std::vector<AppliedBatch> Log::unsynced_batches(Position& end) const {
    const std::lock_guard lock(mutex_);
    end = {loads_, ledger_.applied.size()};
    return {ledger_.applied.begin() + static_cast<std::ptrdiff_t>(handle_.synced_batches),
            ledger_.applied.end()};
}

void Log::note_batches_synced(Position end) {
    const std::lock_guard lock(mutex_);
    if (end.loads == loads_) {
        handle_.synced_batches = std::max(handle_.synced_batches, end.applied);
    }
}

void Log::note_doubted(const std::string& batch) {
    const std::lock_guard lock(mutex_);
    ledger_.add({Type::doubted, batch});
}

void Log::prepare_to_write() {
    if (handle_.replaced || (!handle_.file && !is_same_file())) {
        load();
    }
    if (!handle_.writable && open_to_write()) {
        load();
    }
    if (!handle_.file || !handle_.writable) {
        fail("write", site_.log, ENOENT);
    }
    // Whole records beyond a tear must never come to follow new ones.
    if (handle_.torn) {
        handle_.file->write(handle_.end(), std::string(handle_.capacity - handle_.end(), '\0'));
        handle_.file->sync_data();
        handle_.torn = false;
    }
}

void Log::append(Record record) {
    const std::string line = encode(record);
    const Use use(*this);
    prepare_to_write();
    std::uint64_t room = handle_.end() + line.size();
    if (record.type == Type::hold || record.type == Type::wait) {
        room += room_to_remove + room_to_end * ledger_.open.size();
    } else if (record.type == Type::commit || record.type == Type::prepare) {
        room += room_to_end * (ledger_.open.size() + 1);
    }
    if (room > handle_.capacity) {
        handle_.capacity = reserve(*handle_.file, room);
    }
    handle_.torn = true;
    handle_.file->write(handle_.end(), line);
    handle_.torn = false;
    handle_.add_text(line);
    handle_.needed = is_passing(record.type) ? handle_.needed : handle_.end();
    ledger_.add(std::move(record));
}

Log::Sync Log::start_sync() {
    const Use use(*this);
    prepare_to_write();
    if (handle_.needed <= handle_.synced) {
        return {};
    }
    auto file = open_to_write();
    if (!file) {
        fail("write", site_.log, ENOENT);
    }
    file->write(handle_.synced, handle_.unsynced);
    return {std::move(file), loads_, handle_.end()};
}

void Log::mark_synced(const Sync& done) {
    {
        const std::lock_guard lock(mutex_);
        if (done.loads != loads_ || done.end <= handle_.synced) {
            return;
        }
        handle_.note_synced(done.end);
        if (!ledger_.place && done.end != handle_.end()) {
            return;  // In format 1, a mark covers all that is before it.
        }
    }
    // The mark only saves syncs, and helps to tell damage from a torn tail.
    best_effort([&] { append({.type = Type::synced, .number = done.end}); });
}

void Log::rewrite(Rewrite how) {
    Ledger next;
    std::uint64_t spare = 0;
    {
        const Use use(*this);
        if (handle_.inode == 0) {
            load();
        }
        next = ledger_;
        if (how.renew) {
            next.add({.type = Type::former, .number = next.seed ^ handle_.place});
        }
        next.seed = how.renew || handle_.inode == 0 ? Identity::random().value : next.seed;
        next.place = handle_.place;
        next.edition = Identity::random().value;
        // A log that carries files would soon have to grow again, which makes a sync dearer.
        if (next.carries_spent_files && !how.shrink) {
            spare = std::min(handle_.end(), long_log_with_files);
        }
    }
    std::string text;
    for (const auto& record : next.summary()) {
        text += encode(record);
    }
    install(text, spare, next.open_batches_carry_files());

    Sync done;
    std::uint64_t inode = 0;
    {
        const Use use(*this);
        handle_.replaced = true;
        load();
        handle_.has_stale_slots = false;
        done = {nullptr, loads_, handle_.end()};
        inode = handle_.inode;
    }
    site_.disk.sync_folder(site_.state);
    mark_synced(done);
    // It cannot be part of the text, since on some disks a rename changes the inode.
    best_effort([&] { append({.type = Type::stamp, .number = stamp_of(site_, inode)}); });
}

/// Puts a synced file with that text in the log's place. If this throws, the log is as it was.
void Log::install(const std::string& text, std::uint64_t spare, bool carries_files) {
    Disk& disk = site_.disk;
    const std::string draft = site_.log + ".new";
    remove_patiently(disk, draft, after(wait_for_readers));
    try {
        auto file = disk.create(draft, 0600);
        // Carried files must not get more readers than they were let into the log with.
        if (const auto old = carries_files ? disk.permissions(site_.log) : std::nullopt) {
            set_permissions(disk, draft, *old);
        } else {
            site_.share(draft, Kind::file, OpenTo::readers);
        }
        file->write(0, text);
        reserve(*file, text.size() + room_to_end, spare + room_to_remove);
        file->sync();
        file.reset();
        rename_patiently(disk, draft, site_.log, after(wait_for_readers));
    } catch (const ResourceError&) {
        best_effort([&] { disk.remove(draft); });
        throw;
    }
}

}  // namespace jtx::detail::files
