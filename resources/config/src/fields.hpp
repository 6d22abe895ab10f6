#pragma once

#include <chrono>
#include <cstddef>
#include <filesystem>
#include <initializer_list>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include <nlohmann/json.hpp>

namespace jtx::detail::config {

/// `parent.key`, with a key that is no plain word in quotes.
std::string place_of(const std::string& parent, std::string_view key);

/// Reads one object of the file into options. A key that is absent leaves its target as it is.
/// Faults are UsageErrors that name their place and repeat no value, which could be a secret.
class Fields {
public:
    /// Paths are relative to `folder`. What deserves a warning is added to `warnings`.
    Fields(const nlohmann::json& object, std::string place, std::filesystem::path folder,
           std::vector<std::string>& warnings);

    void read(const std::string& key, bool& target);
    void read(const std::string& key, std::size_t& target);
    void read(const std::string& key, std::chrono::milliseconds& target);
    /// These two replace ${NAME} from the environment.
    void read(const std::string& key, std::string& target);
    void read(const std::string& key, std::filesystem::path& target);

    /// `null` empties the target.
    template <class Value>
    void read(const std::string& key, std::optional<Value>& target) {
        if (const auto* value = take(key); value != nullptr && value->is_null()) {
            target.reset();
        } else if (value != nullptr) {
            read(key, target.emplace());
        }
    }

    /// One of several words, in any letter case.
    template <class Value>
    void read(const std::string& key, Value& target,
              std::initializer_list<std::pair<std::string_view, Value>> choices) {
        std::vector<std::string_view> words;
        for (const auto& choice : choices) {
            words.push_back(choice.first);
        }
        if (const auto chosen = choose(key, words)) {
            target = choices.begin()[*chosen].second;
        }
    }

    std::optional<Fields> object(const std::string& key);

    [[nodiscard]] bool has(const std::string& key) const { return object_.contains(key); }
    [[nodiscard]] const std::filesystem::path& folder() const noexcept { return folder_; }
    /// Call it last: refuses a key that was never asked for, and then a lack of `required`.
    void finish(const std::string& required) const;
    [[noreturn]] void refuse(const std::string& key, const std::string& problem) const;

private:
    const nlohmann::json* take(const std::string& key);
    std::optional<std::size_t> choose(const std::string& key,
                                      std::span<const std::string_view> words);
    [[nodiscard]] std::string expand(const std::string& key, std::string_view text) const;
    std::filesystem::path expand_home(const std::string& key, const std::filesystem::path& path);
    [[noreturn]] void refuse_type(const std::string& key, const std::string& wanted) const;

    const nlohmann::json& object_;
    std::string place_;
    std::filesystem::path folder_;
    std::vector<std::string>& warnings_;
    std::vector<std::string> known_;
};

}  // namespace jtx::detail::config
