#include "log/log.hpp"

#include <algorithm>
#include <cerrno>
#include <set>
#include <utility>

#include <jtx/errors.hpp>

#include "root/apply.hpp"

namespace jtx::detail::files {
namespace {

using Type = Record::Type;

/// The file grows by this many zeros, so that most syncs have no new size to store.
constexpr std::uint64_t growth = 32768;
/// Left after a batch for the records that end it, which must fit on a full disk too.
constexpr std::uint64_t headroom = 512;

/// Grows `file` to at least `needed` bytes, and returns its size.
std::uint64_t reserve(File& file, std::uint64_t needed) {
    const std::uint64_t size = file.status().size;
    if (size < needed) {
        try {
            file.write(size, std::string((needed / growth + 1) * growth - size, '\0'));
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

}  // namespace

bool Log::refresh() {
    const std::lock_guard lock(mutex_);
    if (handle_.replaced || site_.disk.inode(site_.log) != handle_.inode) {
        load();
    } else if (char next = 0;
               handle_.file && handle_.file->read(handle_.end(), {&next, 1}) == 1 && next != 0) {
        read_on(handle_, ledger_);
    }
    return handle_.file != nullptr;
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
    }
    if (handle.file) {
        const Status folder = site_.disk.status(site_.state);
        handle.place = folder.inode * 0x9E3779B97F4A7C15U + folder.born;
        handle.inode = handle.file->status().inode;
        read_on(handle, ledger);
    }
    handle_ = std::move(handle);
    ledger_ = std::move(ledger);
    ++loads_;
}

void Log::read_on(Handle& handle, Ledger& ledger) const {
    const bool first_reading = handle.end() == 0;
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
        handle.unsynced.append(text, 0, found.length);
        for (auto& record : found.records) {
            handle.needs_sync = record.type != Type::synced;
            if (record.type == Type::synced) {
                handle.unsynced.erase(0, record.number - handle.synced);
                handle.first_synced = handle.synced == 0 ? record.number : handle.first_synced;
                handle.synced = record.number;
            }
            // A power loss ends every process, so later records can be believed.
            if (first_reading && record.type == Type::applied &&
                ledger.open.contains(record.batch) &&
                has_unapplied_put(*ledger.open.at(record.batch).record)) {
                ledger.add_undone(record.batch);
            } else {
                ledger.add(std::move(record));
            }
        }
        if (!found.damaged) {
            return;
        }
    }
}

bool Log::has_unapplied_put(const Record& batch) const {
    try {
        return std::ranges::any_of(batch.changes, [&](const Change& change) {
            return change.type == Change::Type::put &&
                   site_.disk.inode(site_.slot(batch.batch, change.slot)) != 0;
        });
    } catch (const ResourceError& error) {
        if (!is_forbidden(error)) {
            throw;
        }
        return false;  // A user who may only read the root cannot look, nor repair.
    }
}

std::optional<Identity> Log::identity() const {
    const std::lock_guard lock(mutex_);
    return handle_.file ? std::optional(Identity{ledger_.seed ^ handle_.place}) : std::nullopt;
}

Log::Position Log::position() const {
    const std::lock_guard lock(mutex_);
    return {loads_, ledger_.applied.size()};
}

std::optional<Log::Obstacle> Log::obstacle(const Footprint& work, Position since) const {
    const std::lock_guard lock(mutex_);
    for (const auto& [name, batch] : ledger_.open) {
        if (auto path = work.meets(*batch.record)) {
            return Obstacle{std::move(*path), batch};
        }
    }
    if (since.loads != loads_) {
        return Obstacle{"."};
    }
    for (auto index = since.applied; index < ledger_.applied.size(); ++index) {
        if (auto path = work.meets(*ledger_.applied[index])) {
            return Obstacle{std::move(*path)};
        }
    }
    return std::nullopt;
}

void Log::prepare_to_write() {
    if (handle_.replaced) {
        load();
    }
    if (!handle_.file) {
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
    const std::lock_guard lock(mutex_);
    prepare_to_write();
    const bool opens = record.type == Type::commit || record.type == Type::prepare;
    if (const auto needed = handle_.end() + line.size() + (opens ? headroom : 0);
        needed > handle_.capacity) {
        handle_.capacity = reserve(*handle_.file, needed);
    }
    handle_.torn = true;
    handle_.file->write(handle_.end(), line);
    handle_.torn = false;
    handle_.unsynced += line;
    handle_.needs_sync = record.type != Type::synced;
    ledger_.add(std::move(record));
}

void Log::sync(const std::function<void()>& meanwhile) {
    std::unique_lock lock(mutex_);
    prepare_to_write();
    if (!handle_.needs_sync) {
        return;
    }
    const Handle handle = handle_;
    lock.unlock();
    // After a failed sync, in any process, the system drops the bytes and reports success.
    handle.file->write(handle.synced, handle.unsynced);
    if (meanwhile) {
        handle.file->start_sync();
        meanwhile();
    }
    handle.file->sync_data();
    if (handle.synced == 0) {
        site_.disk.sync_folder(site_.state);
    }
    mark_synced();
}

void Log::mark_synced() {
    std::unique_lock lock(mutex_);
    const std::uint64_t end = handle_.end();
    handle_.first_synced = handle_.synced == 0 ? end : handle_.first_synced;
    handle_.synced = end;
    handle_.unsynced.clear();
    handle_.needs_sync = false;
    lock.unlock();
    // The mark only helps to tell damage from a torn tail.
    best_effort([&] { append({.type = Type::synced, .number = end}); });
}

void Log::sync_applied() {
    std::set<std::string> folders;
    std::unique_lock lock(mutex_);
    const std::size_t count = ledger_.applied.size();
    for (auto index = handle_.durable_batches; index < count; ++index) {
        for (const auto& change : ledger_.applied[index]->changes) {
            if (change.type == Change::Type::put) {
                folders.insert(parent_of(site_.absolute(change.path)));
            }
        }
    }
    lock.unlock();
    for (const auto& folder : folders) {
        site_.disk.sync_folder(folder);
    }
    lock.lock();
    handle_.durable_batches = count;
}

void Log::rewrite() {
    sync_applied();
    auto records = inspect([](const Ledger& ledger) { return ledger.summary(); });
    if (!identity()) {
        records.front().number = Identity::random().value;
    }
    std::string text;
    for (const auto& record : records) {
        text += encode(record);
    }
    Disk& disk = site_.disk;
    const std::string draft = site_.log + ".new";
    disk.remove(draft);
    const auto file = disk.create(draft, 0600);
    disk.set_attributes(draft, site_.state_attributes(Kind::file, true));
    file->write(0, text);
    reserve(*file, text.size() + headroom);
    file->sync();
    rename_patiently(disk, draft, site_.log);
    {
        const std::lock_guard lock(mutex_);
        handle_.replaced = true;
    }
    refresh();
    disk.sync_folder(site_.state);
    mark_synced();
}

bool Log::is_long() const {
    const std::lock_guard lock(mutex_);
    return handle_.end() > std::max(growth - 4 * headroom, 2 * handle_.first_synced);
}

}  // namespace jtx::detail::files
