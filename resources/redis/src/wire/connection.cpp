#include "wire/connection.hpp"

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <system_error>
#include <utility>
#include <vector>

#include <hiredis/hiredis.h>

#include <jtx/errors.hpp>

#include "platform/socket.hpp"
#include "support/platform/process.hpp"
#include "support/platform/socket.hpp"

namespace jtx::detail::redis {
namespace {

using namespace std::chrono_literals;

// A connection that was alive this recently is not checked again: the result of a check would be
// just as old by the time the server gets the command.
constexpr auto moment = 10us;
constexpr std::size_t kept_output_bytes = std::size_t{64} * 1024;

/// The most that a count or a word's length takes, with the ends of its line and of the word.
constexpr std::size_t framing_bytes = 25;

char* put_line_end(char* place) noexcept {
    *place++ = '\r';
    *place++ = '\n';
    return place;
}

char* put_size(char* place, char type, std::size_t size) noexcept {
    *place = type;
    return put_line_end(std::to_chars(place + 1, place + 21, size).ptr);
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

/// Whether a read would return at once.
bool has_input(Socket socket) noexcept {
    try {
        return wait_for_socket(socket, SocketEvent::readable, Deadline{});
    } catch (const std::system_error&) {
        return true;
    }
}

template <class Call>
auto on_socket(const std::string& server, const Call& call) {
    try {
        return call();
    } catch (const std::system_error& error) {
        throw ResourceError(
            "lost the connection to " + server + ": " + error_text(error.code().value()),
            error.code().value());
    }
}

}  // namespace

void Connection::Free::operator()(redisContext* context) const noexcept {
    redisFree(context);
}

Connection::Connection(const Address& address, std::string server, TlsClient* tls,
                       const TimeLimit& limit)
    : server_(std::move(server)),
      tls_(tls != nullptr ? tls->start(address.host, server_) : nullptr) {
    int error = 0;
    do {
        limit.check(server_);
        const auto time = std::chrono::ceil<std::chrono::microseconds>(
            std::max<Clock::duration>(limit.next_check() - Clock::now(), 1ms));
        errno = 0;
        redisContext* opened = address.socket.empty()
                                   ? connect_by_tcp(address.host, address.port, time)
                                   : connect_by_path(address.socket, time);
        if (opened == nullptr) {
            throw std::bad_alloc();
        }
        error = opened->err == REDIS_ERR_IO ? errno : 0;
        context_.reset(opened);
        limit.note_blocked();
    } while (error == EINTR || error == ETIMEDOUT);
    if (context_->err != 0) {
        throw ResourceError("cannot connect to " + server_ + ": " +
                                (error != 0 ? error_text(error) : context_->errstr),
                            error);
    }

    on_socket(server_, [&] {
        take_over(*context_);
        if (address.socket.empty() && redisEnableKeepAlive(context_.get()) != REDIS_OK) {
            throw std::system_error(errno, std::generic_category());
        }
    });
}

bool Connection::healthy() noexcept {
    if (Clock::now() - checked_at_ < moment) {
        return true;
    }
    if (has_input(context_->fd)) {
        return false;
    }
    checked_at_ = Clock::now();
    return true;
}

void Connection::queue(std::initializer_list<std::string_view> words,
                       std::span<const std::string_view> more) {
    const std::array parts{std::span(words), more};
    std::size_t most = framing_bytes;
    for (const auto part : parts) {
        for (const auto word : part) {
            most += framing_bytes + word.size();
        }
    }
    const auto start = output_.size();
    output_.resize(start + most);
    char* place = put_size(&output_[start], '*', words.size() + more.size());
    for (const auto part : parts) {
        for (const auto word : part) {
            place = put_size(place, '$', word.size());
            place = put_line_end(place + word.copy(place, word.size()));
        }
    }
    output_.resize(static_cast<std::size_t>(place - output_.data()));
}

void Connection::queue(const Words& words) {
    queue({}, std::vector<std::string_view>(words.begin(), words.end()));
}

void Connection::check(const TimeLimit& limit) const {
    if (while_waiting_) {
        while_waiting_(limit);
    }
    limit.check(waits_for_handshake_ ? server_ + ", in the TLS handshake," : server_);
}

void Connection::send_bytes(std::string_view bytes, const TimeLimit& limit) {
    while (!bytes.empty()) {
        const auto sent = on_socket(server_, [&] { return send_some(context_->fd, bytes); });
        if (bytes.remove_prefix(sent); sent > 0) {
            limit.note_progress(Clock::now());
        }
        if (!bytes.empty()) {
            check(limit);
        }
    }
}

void Connection::send(const TimeLimit& limit) {
    if (!tls_) {
        send_bytes(output_, limit);
    } else if (waits_for_handshake_ = !tls_->shake_hands(); waits_for_handshake_) {
        send_bytes(tls_->take_output(), limit);
        return;
    } else {
        for (std::size_t start = 0; start < output_.size(); start += kept_output_bytes) {
            tls_->encrypt(std::string_view(output_).substr(start, kept_output_bytes));
            send_bytes(tls_->take_output(), limit);
        }
    }
    output_.clear();
    if (output_.capacity() > kept_output_bytes) {
        output_.shrink_to_fit();
    }
}

void Connection::send_last() noexcept {
    try {
        if (tls_) {
            tls_->encrypt(output_);
            output_ = tls_->take_output();
        }
        send_some(context_->fd, output_);
    } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch): it was only worth a try
    }
}

bool Connection::read_some(const TimeLimit& limit) {
    std::array<char, 16384> input;
    const auto size = on_socket(server_, [&] { return receive_some(context_->fd, input); });
    if (!size) {
        throw ResourceError(server_ + " closed the connection" +
                                (waits_for_handshake_ ? " in the TLS handshake" : ""),
                            ECONNRESET);
    }
    if (*size == 0) {
        return false;
    }
    // A failure of redisReaderFeed shows in the next redisReaderGetReply.
    if (!tls_) {
        redisReaderFeed(context_->reader, input.data(), *size);
        return true;
    }
    std::string plain;
    tls_->decrypt({input.data(), *size}, plain);
    redisReaderFeed(context_->reader, plain.data(), plain.size());
    if (waits_for_handshake_) {
        send(limit);
    }
    // TLS can have something to say by itself, such as the answer to a change of keys.
    send_bytes(tls_->take_output(), limit);
    return true;
}

std::optional<RedisReply> Connection::parse_reply() {
    void* parsed = nullptr;
    if (redisReaderGetReply(context_->reader, &parsed) != REDIS_OK) {
        throw ResourceError("cannot read the reply of " + server_ + ": " + context_->reader->errstr,
                            EPROTO);
    }
    if (parsed == nullptr) {
        return std::nullopt;
    }
    const std::unique_ptr<void, void (*)(void*)> owner(parsed, freeReplyObject);
    checked_at_ = answered_at_ = Clock::now();
    return convert(*static_cast<redisReply*>(parsed));
}

RedisReply Connection::receive(const TimeLimit& limit) {
    for (bool first = true;; first = false) {
        if (auto reply = parse_reply()) {
            limit.note_progress(answered_at_);
            return std::move(*reply);
        }
        // What has arrived is read first, since this process may have been stopped meanwhile.
        if (!first && !has_input(context_->fd)) {
            check(limit);
        }
        if (read_some(limit) && !first) {
            limit.note_progress(Clock::now());
        }
    }
}

std::optional<RedisReply> Connection::try_receive(const TimeLimit& limit) {
    auto reply = parse_reply();
    while (!reply && has_input(context_->fd) && read_some(limit)) {
        reply = parse_reply();
    }
    return reply;
}

}  // namespace jtx::detail::redis
