#include "streams.hpp"

#include <algorithm>
#include <cerrno>
#include <exception>
#include <istream>
#include <ostream>
#include <utility>

namespace jtx::detail::files {
namespace {

constexpr std::uint64_t chunk_size = 65536;
constexpr std::uint64_t longest_made_up_file = 1024 * chunk_size;

/// A buffer over a part of a file, which can seek, and which remembers its first failure.
class Window : public std::streambuf {
public:
    /// Lets `user` work on a stream over this buffer.
    template <class Stream>
    void lend(const std::function<void(Stream&)>& user) {
        if (!user) {
            throw UsageError("the function for the stream is empty");
        }
        Stream stream(this);
        stream.imbue(std::locale::classic());
        stream.exceptions(std::ios::badbit);
        user(stream);
        if (failure_) {
            std::rethrow_exception(failure_);
        }
        // Copying an empty streambuf fails too, and that alone loses nothing.
        const bool dropped_output =
            std::is_same_v<Stream, std::ostream> && stream.fail() && settle() > 0;
        if (stream.bad() || dropped_output) {
            throw ResourceError(
                "the stream was left in a failed state, so some of its bytes may be missing");
        }
    }

protected:
    explicit Window(std::uint64_t capacity) : buffer(capacity, '\0') {}

    /// Empties the buffer, so that `start` is the position, and returns the size of the file.
    virtual std::uint64_t settle() = 0;

    template <class Work>
    void remembering_failure(Work work) {
        try {
            work();
        } catch (...) {
            failure_ = failure_ ? failure_ : std::current_exception();
            throw;
        }
    }

    pos_type seekoff(off_type offset, std::ios::seekdir from, std::ios::openmode) override {
        const std::uint64_t size = settle();
        offset += static_cast<off_type>(from == std::ios::beg   ? 0
                                        : from == std::ios::cur ? start
                                                                : size);
        if (offset < 0) {
            return {-1};
        }
        start = static_cast<std::uint64_t>(offset);
        return {offset};
    }
    pos_type seekpos(pos_type position, std::ios::openmode mode) override {
        return seekoff(position, std::ios::beg, mode);
    }

    std::string buffer;
    /// Where in the file the buffer begins.
    std::uint64_t start = 0;

private:
    std::exception_ptr failure_;
};

class Source final : public Window {
public:
    explicit Source(const Content& content)
        : Window(std::min(content.size(), chunk_size) + 1), content_(content) {}

private:
    std::uint64_t settle() override {
        start += static_cast<std::uint64_t>(gptr() - eback());
        setg(nullptr, nullptr, nullptr);
        return content_.size();
    }

    int_type underflow() override {
        settle();
        remembering_failure([&] {
            setg(buffer.data(), buffer.data(), buffer.data() + content_.read(start, buffer));
        });
        return gptr() == egptr() ? traits_type::eof() : traits_type::to_int_type(*gptr());
    }

    int_type pbackfail(int_type wanted) override {
        if (seekoff(-1, std::ios::cur, std::ios::in) < 0) {
            return traits_type::eof();
        }
        const int_type found = underflow();
        if (found != traits_type::eof() && wanted != traits_type::eof()) {
            *gptr() = traits_type::to_char_type(wanted);
        }
        return found;
    }

    const Content& content_;
};

class Sink final : public Window {
public:
    Sink(File& file, const Staging& staging) : Window(chunk_size), file_(file), staging_(staging) {}

    std::uint64_t settle() override {
        if (const std::string_view bytes(pbase(), pptr()); !bytes.empty()) {
            remembering_failure([&] {
                staging_.check_deadline();
                file_.write(start, bytes);
            });
            start += bytes.size();
            size_ = std::max(size_, start);
        }
        setp(buffer.data(), buffer.data() + buffer.size());
        return size_;
    }

private:
    int_type overflow(int_type next) override {
        settle();
        return next == traits_type::eof() ? 0 : sputc(traits_type::to_char_type(next));
    }

    File& file_;
    const Staging& staging_;
    std::uint64_t size_ = 0;
};

}  // namespace

void Content::add_whole(std::shared_ptr<File> file, const Status& status, const std::string& path) {
    Piece piece{size_, std::move(file), {0, status.size}, path};
    // A file that the system makes up as it is read, as in /proc, reports a size that means
    // nothing.
    if (status.hollow && status.size <= chunk_size) {
        std::string chunk(chunk_size, '\0');
        while (const std::size_t count = piece.file->read(piece.bytes.size(), chunk)) {
            if (piece.bytes.append(chunk, 0, count).size() > longest_made_up_file) {
                fail("read", path, EFBIG);
            }
        }
        piece.file.reset();
        piece.extent.size = piece.bytes.size();
    }
    size_ += pieces_.emplace_back(std::move(piece)).extent.size;
}

void Content::add(std::shared_ptr<File> file, Extent extent) {
    pieces_.push_back({size_, std::move(file), extent});
    size_ += extent.size;
}

std::size_t Content::read(std::uint64_t offset, std::span<char> buffer) const {
    staging_->check_deadline();
    std::size_t done = 0;
    while (done < buffer.size() && offset + done < size_) {
        const Piece& piece = *--std::ranges::upper_bound(pieces_, offset + done, {}, &Piece::start);
        const std::uint64_t skipped = offset + done - piece.start;
        const auto part = buffer.subspan(
            done, std::min<std::uint64_t>(buffer.size() - done, piece.extent.size - skipped));
        if (!piece.file) {
            piece.bytes.copy(part.data(), part.size(), skipped);
        } else if (piece.file->read(piece.extent.offset + skipped, part) != part.size()) {
            throw Conflict(quote(piece.path) + " was cut short while it was being read");
        }
        done += part.size();
    }
    return done;
}

std::string Content::read_all() const {
    std::string bytes;
    if (size_ > bytes.max_size()) {
        throw std::bad_alloc();  // A file can be larger than all that 32 bits can address.
    }
    bytes.resize(static_cast<std::size_t>(size_));
    read(0, bytes);
    return bytes;
}

void Content::for_each_chunk(
    std::uint64_t start, const std::function<void(std::uint64_t, std::string_view)>& visit) const {
    std::string buffer(std::min(size_, chunk_size), '\0');
    for (std::uint64_t offset = start; offset < size_; offset += buffer.size()) {
        visit(offset, {buffer.data(), read(offset, buffer)});
    }
}

std::uint64_t Content::hash() const {
    std::uint64_t hash = 0;
    for_each_chunk(0, [&](std::uint64_t /*offset*/, std::string_view chunk) {
        hash = mix(hash, std::hash<std::string_view>{}(chunk));
    });
    return hash;
}

std::uint64_t Content::copy_to(File& target) const {
    // Only a piece that is a whole file has a path.
    const Piece* first = pieces_.empty() ? nullptr : &pieces_.front();
    const bool cloned = first != nullptr && first->file && !first->path.empty() &&
                        first->extent.size > chunk_size && target.clone(*first->file);
    if (cloned && target.status().size != first->extent.size) {
        throw Conflict(quote(first->path) + " was changed while it was being copied");
    }
    for_each_chunk(
        cloned ? first->extent.size : 0,
        [&](std::uint64_t offset, std::string_view chunk) { target.write(offset, chunk); });
    return size_;
}

void Content::stream_to(const std::function<void(std::istream&)>& consume) const {
    Source(*this).lend(consume);
}

std::uint64_t stream_into(File& target, const Staging& staging,
                          const std::function<void(std::ostream&)>& produce) {
    Sink sink(target, staging);
    sink.lend(produce);
    return sink.settle();
}

}  // namespace jtx::detail::files
