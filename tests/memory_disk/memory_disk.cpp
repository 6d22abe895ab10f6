// A disk in memory that has a write cache, as a real drive does. Flushing the cache takes as long
// as it is told to, and the power can be cut. run.sh puts a loop device and a file system on it.
//
// Usage: jtx_memory_disk FOLDER MEBIBYTES FLUSH_MICROSECONDS
//
// It serves three files in FOLDER, until that is unmounted:
//   disk     The disk's bytes.
//   power    An empty file that exists until the power is cut.
//   control  Takes one of these commands in each write:
//     cut COUNT SEED  Cuts the power once COUNT more writes and flushes have been served. What the
//                     cut leaves becomes the image `cut`. The disk then goes on serving, so that
//                     its file system can be unmounted, but nothing more reaches that image.
//     save NAME       Keeps what the disk holds as an image.
//     load NAME       Makes the disk hold that image, and turns the power on.

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdio>
#include <map>
#include <memory>
#include <optional>
#include <random>
#include <span>
#include <sstream>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#define FUSE_USE_VERSION 31
#include <fuse.h>

namespace {

/// The disk writes each block whole or not at all.
constexpr std::size_t block_size = 4096;
using Block = std::array<char, block_size>;
/// Images share their blocks, so a copy is cheap. A null block holds zeros.
using Image = std::vector<std::shared_ptr<const Block>>;

class Disk {
public:
    Disk(std::size_t bytes, std::chrono::microseconds flush_time)
        : current_(bytes / block_size), durable_(current_), flush_time_(flush_time) {}

    [[nodiscard]] std::size_t size() const { return current_.size() * block_size; }
    [[nodiscard]] bool has_power() const { return has_power_; }

    void read(std::size_t first, std::span<char> bytes) const {
        for (auto index = first; !bytes.empty(); ++index, bytes = bytes.subspan(block_size)) {
            std::ranges::copy(current_[index] ? *current_[index] : zeros, bytes.begin());
        }
    }

    void write(std::size_t first, std::span<const char> bytes) {
        count_request();
        for (auto index = first; !bytes.empty(); ++index, bytes = bytes.subspan(block_size)) {
            Block block;
            std::ranges::copy(bytes.first(block_size), block.begin());
            current_[index] = block == zeros ? nullptr : std::make_shared<const Block>(block);
            cache_.emplace_back(index, current_[index]);
        }
    }

    void flush() {
        count_request();
        std::this_thread::sleep_for(flush_time_);
        for (auto& [index, block] : cache_) {
            durable_[index] = std::move(block);
        }
        cache_.clear();
    }

    void cut_after(std::size_t requests, unsigned seed) {
        requests_until_cut_ = requests;
        random_.seed(seed);
        if (requests == 0) {
            cut();
        }
    }

    void save(const std::string& name) { images_[name] = current_; }

    bool load(const std::string& name) {
        if (!images_.contains(name)) {
            return false;
        }
        current_ = durable_ = images_[name];
        cache_.clear();
        requests_until_cut_.reset();
        has_power_ = true;
        return true;
    }

private:
    static constexpr Block zeros{};

    void count_request() {
        if (requests_until_cut_ && (*requests_until_cut_)-- == 0) {
            cut();
        }
    }

    // A drive may store its cached writes in any order. So a cut keeps none of them, all of them,
    // or each by the toss of a coin.
    void cut() {
        requests_until_cut_.reset();
        if (!std::exchange(has_power_, false)) {
            return;
        }
        auto& left = images_["cut"] = durable_;
        std::bernoulli_distribution is_kept(static_cast<double>(random_() % 3) / 2);
        for (const auto& [index, block] : cache_) {
            if (is_kept(random_)) {
                left[index] = block;
            }
        }
    }

    Image current_;
    Image durable_;
    std::vector<std::pair<std::size_t, Image::value_type>> cache_;
    std::map<std::string, Image> images_;
    std::chrono::microseconds flush_time_;
    std::optional<std::size_t> requests_until_cut_;
    std::mt19937 random_;
    bool has_power_ = true;
};

Disk& disk() {
    return *static_cast<Disk*>(fuse_get_context()->private_data);
}

bool obey(const std::string& line) {
    std::istringstream words(line);
    std::string command;
    std::string name;
    std::size_t count = 0;
    unsigned seed = 0;
    words >> command;
    if (command == "cut" && words >> count >> seed) {
        disk().cut_after(count, seed);
        return true;
    }
    if (command == "save" && words >> name) {
        disk().save(name);
        return true;
    }
    return command == "load" && words >> name && disk().load(name);
}

bool is_whole_blocks(std::string_view path, std::size_t size, std::size_t start) {
    return path == "/disk" && size % block_size == 0 && start % block_size == 0 &&
           start + size <= disk().size();
}

// The kernel must cache nothing, since `load` and a cut change the files behind its back.
void* on_init(fuse_conn_info* /*connection*/, fuse_config* config) {
    config->direct_io = 1;
    config->entry_timeout = config->attr_timeout = config->negative_timeout = 0;
    return &disk();
}

int on_getattr(const char* name, struct stat* status, fuse_file_info* /*file*/) {
    const std::string_view path = name;
    *status = {};
    status->st_mode = path == "/" ? S_IFDIR | 0700 : S_IFREG | 0600;
    status->st_nlink = 1;
    status->st_size = path == "/disk" ? static_cast<off_t>(disk().size()) : 0;
    const bool exists = path == "/" || path == "/disk" || path == "/control" ||
                        (path == "/power" && disk().has_power());
    return exists ? 0 : -ENOENT;
}

int on_read(const char* path, char* bytes, std::size_t size, off_t offset,
            fuse_file_info* /*file*/) {
    const auto start = static_cast<std::size_t>(offset);
    if (!is_whole_blocks(path, size, start)) {
        return -EINVAL;
    }
    disk().read(start / block_size, {bytes, size});
    return static_cast<int>(size);
}

int on_write(const char* path, const char* bytes, std::size_t size, off_t offset,
             fuse_file_info* /*file*/) {
    const auto start = static_cast<std::size_t>(offset);
    if (is_whole_blocks(path, size, start)) {
        disk().write(start / block_size, {bytes, size});
    } else if (path != std::string_view("/control") || !obey({bytes, size})) {
        return -EINVAL;
    }
    return static_cast<int>(size);
}

int on_fsync(const char* /*path*/, int /*data_only*/, fuse_file_info* /*file*/) {
    disk().flush();
    return 0;
}

}  // namespace

int main(int count, char** arguments) {
    if (count != 4) {
        std::fputs("Usage: jtx_memory_disk FOLDER MEBIBYTES FLUSH_MICROSECONDS\n", stderr);
        return 2;
    }
    Disk served(std::stoul(arguments[2]) << 20, std::chrono::microseconds(std::stol(arguments[3])));
    fuse_operations operations{};
    operations.init = on_init;
    operations.getattr = on_getattr;
    operations.read = on_read;
    operations.write = on_write;
    operations.fsync = on_fsync;
    // With one thread, the disk serves one request at a time.
    std::string one_thread = "-s";
    std::array words{arguments[0], one_thread.data(), arguments[1]};
    return fuse_main(static_cast<int>(words.size()), words.data(), &operations, &served);
}
