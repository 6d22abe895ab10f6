#include <algorithm>
#include <mutex>
#include <utility>
#include <vector>

#include "byte_locks.hpp"
#include "file_identity.hpp"
#include "paths.hpp"
#include "windows_calls.hpp"

namespace jtx::detail {
namespace {

// Windows has no call that asks about a lock. So every lock is exclusive, and the question is a
// shared lock that is given back at once: two who ask at the same time do not see each other.
class WindowsByteLocks final : public ByteLocks {
public:
    WindowsByteLocks(windows::Handle file, std::uint64_t base)
        : file_(std::move(file)), base_(base), inode_(windows::identity_of(file_).inode) {}

    // Closing the handle would end the locks too, but only when the system gets round to it.
    ~WindowsByteLocks() override {
        for (const auto& [first, count] : held_) {
            release(first, count);
        }
    }

    static std::unique_ptr<ByteLocks> open(const std::filesystem::path& path, DWORD flags,
                                           std::uint64_t base) {
        auto file = windows::open_patiently(windows::verbatim_of_any(path), GENERIC_READ, flags);
        if (!file && !windows::is_missing(::GetLastError())) {
            windows::throw_last_error();
        }
        return file ? std::make_unique<WindowsByteLocks>(std::move(file), base) : nullptr;
    }

    bool try_lock(std::uint64_t first, std::uint64_t count, Kind /*kind*/) override {
        const std::lock_guard lock(mutex_);
        // As on other systems, an object's own lock is not in its way.
        if (std::ranges::find(held_, Range{first, count}) != held_.end()) {
            return true;
        }
        held_.reserve(held_.size() + 1);
        // If a shared lock can be had, whoever is in the way only asks, and is gone in a moment.
        constexpr DWORD most_tries = 10;
        for (DWORD tries = 0; !take(first, count, LOCKFILE_EXCLUSIVE_LOCK); ++tries) {
            if (tries == most_tries || !take(first, count, 0)) {
                return false;
            }
            release(first, count);
            ::Sleep(tries);
        }
        held_.emplace_back(first, count);
        return true;
    }

    void unlock(std::uint64_t first, std::uint64_t count) noexcept override {
        const std::lock_guard lock(mutex_);
        if (std::erase(held_, Range{first, count}) > 0) {
            release(first, count);
        }
    }

    bool locked_by_another(std::uint64_t first, std::uint64_t count) override {
        const std::lock_guard lock(mutex_);
        // Giving back the shared lock would end this object's exclusive one instead.
        if (std::ranges::find(held_, Range{first, count}) != held_.end()) {
            return false;
        }
        if (!take(first, count, 0)) {
            return true;
        }
        release(first, count);
        return false;
    }

    [[nodiscard]] std::uint64_t inode() const noexcept override { return inode_; }

private:
    using Range = std::pair<std::uint64_t, std::uint64_t>;

    static DWORD low(std::uint64_t number) noexcept { return static_cast<DWORD>(number); }
    static DWORD high(std::uint64_t number) noexcept { return static_cast<DWORD>(number >> 32U); }

    [[nodiscard]] OVERLAPPED at(std::uint64_t first) const noexcept {
        OVERLAPPED place{};
        place.Offset = low(base_ + first);
        place.OffsetHigh = high(base_ + first);
        return place;
    }

    bool take(std::uint64_t first, std::uint64_t count, DWORD flags) {
        auto place = at(first);
        if (::LockFileEx(file_.get(), flags | LOCKFILE_FAIL_IMMEDIATELY, 0, low(count), high(count),
                         &place) != 0) {
            return true;
        }
        if (::GetLastError() != ERROR_LOCK_VIOLATION) {
            windows::throw_last_error();
        }
        return false;
    }

    void release(std::uint64_t first, std::uint64_t count) noexcept {
        auto place = at(first);
        ::UnlockFileEx(file_.get(), 0, low(count), high(count), &place);
    }

    windows::Handle file_;
    std::uint64_t base_;
    std::uint64_t inode_;
    std::mutex mutex_;
    std::vector<Range> held_;
};

}  // namespace

std::unique_ptr<ByteLocks> ByteLocks::on_file(const std::filesystem::path& file) {
    return WindowsByteLocks::open(file, FILE_FLAG_OPEN_REPARSE_POINT, 0);
}

// A folder cannot be locked. The locks lie far beyond the file's end, since they bar reading.
std::unique_ptr<ByteLocks> ByteLocks::beside(const std::filesystem::path& file) {
    return WindowsByteLocks::open(file, 0, std::uint64_t{1} << 61U);
}

std::optional<FileIdentity> identity_of(const std::filesystem::path& path) {
    const auto native = windows::verbatim_of_any(path);
    if (const auto inode = windows::inode_without_opening(native)) {
        return FileIdentity{*inode};
    }
    const auto file = windows::open_existing(native, FILE_READ_ATTRIBUTES);
    if (!file && !windows::is_missing(::GetLastError())) {
        windows::throw_last_error();
    }
    return file ? std::optional(windows::identity_of(file)) : std::nullopt;
}

std::filesystem::path absolute_path(const std::filesystem::path& path) {
    return windows::full_path(path);
}

std::filesystem::path resolved_path(const std::filesystem::path& path) {
    std::wstring full = windows::verbatim_of_any(path);
    full.erase(full.find_last_not_of(L'\\') + 1);
    // The end of "\\?\C:" or of "\\?\UNC\server\share".
    auto top = full.find(L'\\', 4);
    for (int names = full.starts_with(LR"(\\?\UNC\)") ? 2 : 0; names > 0 && top != full.npos;
         --names) {
        top = full.find(L'\\', top + 1);
    }
    top = std::min(top, full.size());
    for (auto end = full.size();; end = full.rfind(L'\\', end - 1)) {
        const auto start = full.substr(0, end) + (end == top ? L"\\" : L"");
        if (const auto found = windows::open_existing(start, FILE_READ_ATTRIBUTES)) {
            // The drivers of some virtual disks cannot tell a file's path.
            std::wstring real = windows::final_path(found).value_or(start);
            if (end < full.size() && real.ends_with(L'\\')) {
                real.pop_back();
            }
            return windows::without_verbatim(real + full.substr(end));
        }
        if (end == top || !windows::is_missing(::GetLastError())) {
            windows::throw_last_error();
        }
    }
}

void make_folder(const std::filesystem::path& folder) {
    if (::CreateDirectoryW(windows::verbatim_of_any(folder).c_str(), nullptr) == 0 &&
        ::GetLastError() != ERROR_ALREADY_EXISTS) {
        windows::throw_last_error();
    }
}

std::FILE* open_for_reading(const std::filesystem::path& file) {
    return ::_wfopen(file.empty() ? L"" : windows::verbatim_of_any(file).c_str(), L"rb");
}

}  // namespace jtx::detail
