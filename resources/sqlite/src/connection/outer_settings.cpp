#include "outer_settings.hpp"

#include <memory>
#include <new>

#include <sqlite3.h>

namespace jtx::detail::sqlite {

void OuterSettings::note(const Context& request, const Command& pragma) {
    if (!pragma.is_for_main() ||
        is_one_of(pragma.name, {"auto_vacuum", "default_cache_size", "encoding", "locking_mode",
                                "page_size", "schema_version"})) {
        return;
    }
    const std::unique_ptr<char, void (*)(void*)> sql(
        sqlite3_mprintf("PRAGMA \"%w\" = %Q", pragma.name.c_str(), pragma.value.value().c_str()),
        &sqlite3_free);
    if (!sql) {
        throw std::bad_alloc();
    }
    const std::lock_guard lock(mutex_);
    std::erase_if(settings_, [&](const Setting& each) {
        return each.request == &request && each.name == pragma.name;
    });
    settings_.push_back({&request, pragma.name, sql.get()});
    any_ = true;
}

void OuterSettings::forget(const Context& request) noexcept {
    if (any_) {
        const std::lock_guard lock(mutex_);
        std::erase_if(settings_, [&](const Setting& each) { return each.request == &request; });
        any_ = !settings_.empty();
    }
}

std::vector<std::string> OuterSettings::of_this_thread() {
    std::vector<std::string> found;
    if (any_) {
        const std::lock_guard lock(mutex_);
        for (const auto& setting : settings_) {
            if (setting.request->on_this_thread()) {
                found.push_back(setting.sql);
            }
        }
    }
    return found;
}

}  // namespace jtx::detail::sqlite
