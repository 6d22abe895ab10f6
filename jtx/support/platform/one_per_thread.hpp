#pragma once

#include <array>
#include <cstddef>
#include <cstdlib>
#include <memory>
#include <thread>
#include <utility>

namespace jtx::detail {

/// Gives each thread a `T` of its own. When the thread ends, `T::end_with_thread()` is called, and
/// then the object is destroyed. The destructor of a global may still get a new one after that.
template <class T>
class OnePerThread;

#ifndef __WINPTHREADS_VERSION

template <class T>
class OnePerThread {
public:
    /// Null if this thread has none.
    static T* find() noexcept { return own; }

    static T& get() noexcept {
        if (own == nullptr) {
            own = new (room.data()) T;
            thread_local const ThreadEnd at_end;
        }
        return *own;
    }

private:
    struct ThreadEnd {
        ~ThreadEnd() {
            own->end_with_thread();
            std::destroy_at(std::exchange(own, nullptr));
        }
    };

    alignas(T) static inline thread_local std::array<std::byte, sizeof(T)> room{};
    static inline thread_local T* own = nullptr;
};

#else

// The g++ of mingw-w64 frees a thread's variables before it runs their destructors.
template <class T>
class OnePerThread {
public:
    static T* find() noexcept { return static_cast<T*>(::pthread_getspecific(key())); }

    static T& get() noexcept {
        if (find() == nullptr) {
            set(std::make_unique<T>().release());
        }
        return *find();
    }

private:
    static pthread_key_t key() noexcept {
        static const pthread_key_t one = [] {
            pthread_key_t made{};
            // A thread that calls exit() does not run the destructors of its keys.
            if (::pthread_key_create(&made, &end) != 0 || std::atexit([] { end(find()); }) != 0) {
                std::abort();
            }
            return made;
        }();
        return one;
    }

    static void set(void* object) noexcept {
        if (::pthread_setspecific(key(), object) != 0) {
            std::abort();
        }
    }

    static void end(void* object) noexcept {
        if (const std::unique_ptr<T> own{static_cast<T*>(object)}) {
            set(object);
            own->end_with_thread();
            set(nullptr);
        }
    }
};

#endif

}  // namespace jtx::detail
