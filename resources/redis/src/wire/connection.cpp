#include "wire/connection.hpp"

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <system_error>

#include <fcntl.h>
#include <hiredis/hiredis.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/time.h>

#include <jtx/errors.hpp>

namespace jtx::detail::redis {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// The socket wakes a blocked call this often to look at the clock. That bounds every wait without
// a poll or a setsockopt for each command.
constexpr auto wake_interval = 10ms;
// A sign of life this recent is as good as a poll, whose answer ages as much before the server
// gets the command.
constexpr auto moment = 10us;
constexpr std::size_t kept_output_bytes = std::size_t{64} * 1024;

timeval to_timeval(Clock::duration duration) {
    const auto micros = std::chrono::ceil<std::chrono::microseconds>(duration).count();
    return {static_cast<time_t>(micros / 1'000'000), static_cast<suseconds_t>(micros % 1'000'000)};
}

void append_header(std::string& output, char type, std::size_t size) {
    std::array<char, 24> header{type};
    char* end = std::to_chars(&header[1], &header[21], size).ptr;
    *end++ = '\r';
    *end++ = '\n';
    output.append(header.data(), static_cast<std::size_t>(end - header.data()));
}

RedisReply convert(const redisReply& native) {
    using Kind = RedisReply::Kind;
    switch (native.type) {
        case REDIS_REPLY_INTEGER:
            return {.kind = Kind::integer, .integer = native.integer};
        case REDIS_REPLY_STRING:
        case REDIS_REPLY_STATUS:
            return {.kind = Kind::text, .text = std::string(native.str, native.len)};
        case REDIS_REPLY_ERROR:
            return {.kind = Kind::error, .text = std::string(native.str, native.len)};
        case REDIS_REPLY_ARRAY: {
            RedisReply array{.kind = Kind::array};
            array.elements.reserve(native.elements);
            for (const redisReply* element : std::span(native.element, native.elements)) {
                array.elements.push_back(convert(*element));
            }
            return array;
        }
        default:
            return {};
    }
}

}  // namespace

TimeLimit::TimeLimit(Deadline deadline, std::chrono::milliseconds timeout, std::string_view option)
    : deadline_(deadline),
      // The cap keeps milliseconds::max() from overflowing the clock.
      end_(std::min(deadline, Clock::now() + std::min<std::chrono::milliseconds>(timeout, 480h))),
      timeout_(timeout),
      option_(option) {}

void TimeLimit::check(const Url& url) const {
    if (Clock::now() < end_) {
        return;
    }
    if (end_ == deadline_) {
        throw Timeout("the deadline passed while waiting for " + url.describe());
    }
    throw ResourceError(url.describe() + " did not answer within " + std::string(option_) + " (" +
                            std::to_string(timeout_.count()) + " ms)",
                        ETIMEDOUT);
}

void Connection::Free::operator()(redisContext* context) const noexcept {
    redisFree(context);
}

Connection::Connection(const Url& url, const TimeLimit& limit) : url_(url) {
    int error = 0;
    do {
        limit.check(url);
        const auto time = to_timeval(std::max<Clock::duration>(limit.end() - Clock::now(), 1ms));
        errno = 0;
        redisContext* opened = url.socket.empty()
                                   ? redisConnectWithTimeout(url.host.c_str(), url.port, time)
                                   : redisConnectUnixWithTimeout(url.socket.c_str(), time);
        if (opened == nullptr) {
            throw std::bad_alloc();
        }
        error = opened->err == REDIS_ERR_IO ? errno : 0;
        context_.reset(opened);
    } while (error == EINTR);
    if (context_->err != 0) {
        limit.check(url);
        throw ResourceError("cannot connect to " + url.describe() + ": " + context_->errstr, error);
    }

    if (::fcntl(context_->fd, F_SETFD, FD_CLOEXEC) != 0 ||
        redisSetTimeout(context_.get(), to_timeval(wake_interval)) != REDIS_OK ||
        (url.socket.empty() && redisEnableKeepAlive(context_.get()) != REDIS_OK)) {
        error = errno;
        throw ResourceError("cannot set up the socket to " + url.describe() + ": " +
                                std::generic_category().message(error),
                            error);
    }
}

bool Connection::healthy() noexcept {
    if (Clock::now() - alive_at_ < moment) {
        return true;
    }
    pollfd idle{.fd = context_->fd, .events = POLLIN, .revents = 0};
    if (::poll(&idle, 1, 0) != 0) {
        return false;
    }
    alive_at_ = Clock::now();
    return true;
}

void Connection::queue(std::initializer_list<std::string_view> words,
                       std::span<const std::string_view> more) {
    append_header(output_, '*', words.size() + more.size());
    for (const auto part : {std::span(words), more}) {
        for (const auto word : part) {
            // Room for what follows a large word, which would otherwise be copied again.
            if (word.size() > kept_output_bytes) {
                output_.reserve(output_.size() + word.size() + kept_output_bytes);
            }
            append_header(output_, '$', word.size());
            output_.append(word).append("\r\n");
        }
    }
}

void Connection::send(const TimeLimit& limit) {
    for (std::string_view rest = output_; !rest.empty();) {
        const auto sent = ::send(context_->fd, rest.data(), rest.size(), MSG_NOSIGNAL);
        if (sent < 0) {
            handle_failure(limit);
        } else if (rest.remove_prefix(static_cast<std::size_t>(sent)); !rest.empty()) {
            limit.check(url_);
        }
    }
    output_.clear();
    if (output_.capacity() > kept_output_bytes) {
        output_.shrink_to_fit();
    }
}

RedisReply Connection::receive(const TimeLimit& limit) {
    redisReader* reader = context_->reader;
    std::array<char, 16384> input;
    for (bool first = true;; first = false) {
        void* parsed = nullptr;
        if (redisReaderGetReply(reader, &parsed) != REDIS_OK) {
            throw ResourceError(
                "cannot read the reply of " + url_.describe() + ": " + reader->errstr, EPROTO);
        }
        if (parsed != nullptr) {
            const std::unique_ptr<void, void (*)(void*)> owner(parsed, freeReplyObject);
            alive_at_ = Clock::now();
            return convert(*static_cast<redisReply*>(parsed));
        }
        if (!first) {
            limit.check(url_);
        }
        const auto received = ::recv(context_->fd, input.data(), input.size(), 0);
        if (received > 0) {
            // A failure here shows in the next redisReaderGetReply.
            redisReaderFeed(reader, input.data(), static_cast<std::size_t>(received));
        } else if (received == 0) {
            throw ResourceError(url_.describe() + " closed the connection", ECONNRESET);
        } else {
            handle_failure(limit);
        }
    }
}

void Connection::handle_failure(const TimeLimit& limit) const {
    const int error = errno;
    if (error != EAGAIN && error != EINTR) {
        throw ResourceError("lost the connection to " + url_.describe() + ": " +
                                std::generic_category().message(error),
                            error);
    }
    limit.check(url_);
}

void throw_refusal(const std::string& what, std::string_view error) {
    throw ResourceError(what + ": " + std::string(error), error.substr(0, error.find(' ')));
}

}  // namespace jtx::detail::redis
