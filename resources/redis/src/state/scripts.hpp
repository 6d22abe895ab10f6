#pragma once

#include <cstddef>
#include <string>
#include <string_view>

// All that jtx does on the server, it does in these Lua scripts. docs/redis.md describes what they
// store. Each takes the key of jtx's state first, and `finish` also that of its list of endings.
//
// A script answers with an integer if it has nothing to say, and otherwise with an array that
// starts with one of these words:
//   ok, ...                  done; the rest depends on the script
//   format, version          jtx's state has another format; nothing was done
//   held, key, label         a prepared branch holds the key; nothing was done
//   changed, key             a read would now give another answer; nothing was done
//   refused, error, command, key
//                            Redis would refuse that write; nothing was done
//   failed, detail           Redis refused that write; the others were applied
//   replaced                 the server has another identity; nothing was done

namespace jtx::detail::redis {

enum class Script {
    /// Takes the lock fields, a command, and "check" if it wants a fingerprint.
    /// Gives the reply and the fingerprint.
    read,
    /// The same for PFCOUNT, which Redis counts as a write since it caches its answer.
    read_and_cache,
    /// Takes the locks, the writes and the checks of a Plan, a step ("verify", "commit", "answer"
    /// or "prepare"), and for "prepare" the transaction, its label and the server's identity.
    /// "answer" commits, and gives the last write's reply. A full server refuses it whole.
    commit,
    /// The same for writes that only remove, which a full server must still take.
    commit_removals,
    /// The same without writes, which also a replica takes.
    verify_reads,
    /// Takes the transaction, "commit" or "roll_back", and "owner" or "other".
    /// Gives the ending ("committed", "rolled_back" or "failed") and its detail, if there is one.
    finish,
    /// Takes an identity to store if there is none. Gives the stored one.
    identify,
    /// Gives the identity, and the labels of the prepared branches.
    list,
    /// Takes a command. Gives its flags, its tips and its keys (nil for a wrong number of
    /// arguments), or nothing if it is unknown.
    describe,
};

inline constexpr std::size_t script_count = static_cast<std::size_t>(Script::describe) + 1;

/// The version of what the scripts store.
inline constexpr std::string_view format_version = "1";
/// With a key after it, the field of jtx's state that names the key's holder.
inline constexpr std::string_view lock_field = "lock:";
/// Lua passes no more than 8,000 values to a call.
inline constexpr std::size_t max_command_words = 7000;

std::string source_of(Script script);

}  // namespace jtx::detail::redis
