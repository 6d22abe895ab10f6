#pragma once

#include <cstddef>
#include <string>
#include <string_view>

// All that jtx does on the server, it does in these Lua scripts. docs/formats.md describes what
// they store. Each takes the key of jtx's state first, and `finish` also that of its list of
// endings.
//
// A script answers with an integer if it has nothing to say, and otherwise with an array that
// starts with one of these words:
//   ok, ...                  done; the rest depends on the script
//   format, version          jtx's state has another format; nothing was done
//   held, key, label, 0 or 1 a prepared branch holds the key; nothing was done. With 1, others may
//                            join that branch, so that the key is never free
//   reserved                 somebody waits for a key that this would share; nothing was done
//   taken, key, entry        the job has been delivered again, or is done; nothing was done
//   changed, key             a read would now give another answer; nothing was done
//   refused, error, command, key
//                            Redis would refuse that write; nothing was done
//   failed, detail           Redis refused that write; the others were applied
//   flushed                  the server has no identity; nothing was done
//   replaced                 the server has another identity; nothing was done

namespace jtx::detail::redis {

enum class Script {
    /// Takes the locks, a command, and "check" if it wants a fingerprint.
    /// Gives the reply and the fingerprint.
    read,
    /// The same for PFCOUNT, which Redis counts as a write since it caches its answer.
    read_and_cache,
    /// Takes keys in place of the command. Gives an array of the reply and the fingerprint for
    /// each.
    read_strings,
    /// Takes the locks, the writes and the checks of a Plan, a step ("verify", "commit", "answer"
    /// or "prepare"), and for "prepare" the transaction, its label, the server's identity,
    /// "demoted" if that may be a former one, and "reserving" if it ignores reservations.
    /// "answer" commits, and gives the last write's reply, or after "integer" that as a text.
    /// A full server refuses the script whole.
    commit,
    /// The same for writes that only remove, which a full server must still take.
    commit_removals,
    /// The same without writes, which also a replica takes.
    verify_reads,
    /// Takes the transaction, "commit" or "roll_back", and "owner" or "other".
    /// Gives the ending ("committed", "rolled_back" or "failed") and its detail, if there is one.
    finish,
    /// Takes the identity that should be stored now ("" for none), a new one, and its home.
    store_identity,
    /// Gives the format, the identity and its home in one array, and the labels of the prepared
    /// branches.
    list,
    /// Takes the locks, the members of a RedisQueue, and the labels of the branches to pass over.
    /// Gives a job's id, fields and deliveries. Otherwise it answers "overdue" and the label of a
    /// branch that holds an overdue job; or "none", the label of one that adds a job ("" for none)
    /// and the stream's last id.
    take_job,
    /// Does nothing, but is refused by a server that takes no writes.
    check_writable,
    /// Makes a write that changes nothing, if jtx has any state here, and then answers "ok".
    touch,
    /// Takes a command. Gives its flags, its tips and its keys (nil for a wrong number of
    /// arguments), or nothing if it is unknown.
    describe,
};

inline constexpr std::size_t script_count = static_cast<std::size_t>(Script::describe) + 1;

/// The version of what the scripts store.
inline constexpr std::string_view format_version = "2";
/// With a key after it, the field of jtx's state that names the key's holders.
inline constexpr std::string_view lock_field = "lock:";
/// Between the prefix and a key, the name of the key that reserves it for a waiter.
inline constexpr std::string_view reservation_infix = "wanted:";
/// Lua passes no more than 8,000 values to a call.
inline constexpr std::size_t max_command_words = 7000;

std::string source_of(Script script);

}  // namespace jtx::detail::redis
