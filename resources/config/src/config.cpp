#include <cerrno>
#include <cstddef>
#include <cstdio>
#include <memory>
#include <set>
#include <string>
#include <system_error>
#include <utility>
#include <vector>

#include <jtx/config.hpp>

#include "document.hpp"
#include "json_text.hpp"
#include "resources.hpp"

namespace jtx {
namespace detail::config {
namespace {

using nlohmann::json;

constexpr std::size_t format_version = 1;
constexpr std::size_t max_file_size = 1 << 20;
constexpr std::size_t max_resources = 1000;

/// Notes what the parser drops: a key that is repeated, and the order of the resources.
class KeyTracker {
public:
    void see(json::parse_event_t event, const json& parsed) {
        if (event == json::parse_event_t::object_start) {
            open_.emplace_back();
        } else if (event == json::parse_event_t::object_end) {
            open_.pop_back();
        } else if (event == json::parse_event_t::key) {
            see_key(parsed.get<std::string>());
        }
    }

    [[nodiscard]] const std::vector<std::string>& resource_names() const { return names_; }

private:
    struct Object {
        std::set<std::string> keys;
        std::string current;
    };

    void see_key(const std::string& key) {
        open_.back().current = key;
        if (!open_.back().keys.insert(key).second) {
            std::string place;
            for (const auto& object : open_) {
                place = place_of(place, object.current);
            }
            throw UsageError(place + " is repeated");
        }
        if (open_.size() == 2 && open_.front().current == "resources") {
            names_.push_back(key);
        }
    }

    std::vector<Object> open_;
    std::vector<std::string> names_;
};

/// What a file asks for.
struct Plan {
    std::optional<JtxTransactionManager::Options> options;
    std::vector<std::pair<std::string, Addition>> resources;
};

JtxTransactionManager::Options read_options(Fields fields, JtxTransactionManager::Options options) {
    fields.read("atomicity", options.atomicity,
                {{"when_possible", Atomicity::when_possible},
                 {"required", Atomicity::required},
                 {"none", Atomicity::none}});
    fields.read("validate_joins", options.validate_joins);
    fields.read("ignore_scopes", options.ignore_scopes);
    fields.read("max_resources_per_transaction", options.max_resources_per_transaction);
    fields.read("single_resource", options.single_resource);
    fields.read("node", options.node);
    fields.finish({});
    return options;
}

Plan read_plan(std::string_view bytes, const std::filesystem::path& file,
               const JtxTransactionManager::Options& present) {
    KeyTracker keys;
    const auto document = parse_json_text(
        bytes, file.string(), [&](int /*depth*/, json::parse_event_t event, const json& parsed) {
            keys.see(event, parsed);
            return true;
        });
    if (!document.is_object()) {
        throw UsageError(R"(it must hold an object such as {"resources": {...}})");
    }
    Fields top(document, {}, std::filesystem::absolute(file).parent_path());
    std::size_t version = format_version;
    top.read("version", version);
    if (version != format_version) {
        top.refuse("version", "is " + std::to_string(version) + ", but this jtx reads only " +
                                  std::to_string(format_version));
    }
    Plan plan;
    if (const auto options = top.object("manager")) {
        plan.options = read_options(*options, present);
    }
    auto resources = top.object("resources");
    top.finish("resources");
    if (keys.resource_names().size() > max_resources) {
        top.refuse("resources", "has more than " + std::to_string(max_resources) + " entries");
    }
    for (const auto& name : keys.resource_names()) {
        auto fields = resources.value().object(name).value();
        plan.resources.emplace_back(name, read_resource(fields));
    }
    return plan;
}

void carry_out(const Plan& plan, JtxTransactionManager& manager) {
    std::string place = "manager";
    try {
        if (plan.options) {
            manager.set_options(*plan.options);
        }
        for (const auto& [name, add] : plan.resources) {
            place = place_of("resources", name);
            add(manager, name);
        }
    } catch (const Error& error) {
        throw UsageError(place + ": " + std::string(error.message()));
    }
}

std::string read_bytes(const std::filesystem::path& file) {
    const auto close = [](std::FILE* stream) { std::fclose(stream); };
    const std::unique_ptr<std::FILE, decltype(close)> in(std::fopen(file.string().c_str(), "rb"));
    std::string bytes(max_file_size + 1, '\0');
    if (in) {
        bytes.resize(std::fread(bytes.data(), 1, bytes.size(), in.get()));
    }
    if (!in || std::ferror(in.get()) != 0) {
        const auto cause = std::generic_category().message(errno);
        throw UsageError("cannot read " + quote(file.string()) + ": " + cause);
    }
    if (bytes.size() > max_file_size) {
        throw UsageError(quote(file.string()) + " is larger than the limit of 1 MiB");
    }
    return bytes;
}

}  // namespace

void apply(JtxTransactionManager& manager, std::string_view bytes,
           const std::filesystem::path& file) {
    try {
        const auto plan = read_plan(bytes, file, manager.options());
        // Adding opens nothing, so a rehearsal finds the options that a resource refuses.
        JtxTransactionManager rehearsal(manager.options());
        carry_out(plan, rehearsal);
        carry_out(plan, manager);
    } catch (const ResourceError& not_json) {
        throw UsageError(std::string(not_json.message()));
    } catch (const UsageError& error) {
        throw UsageError("in " + quote(file.string()) + ", " + std::string(error.message()));
    }
}

}  // namespace detail::config

void configure(JtxTransactionManager& manager, const std::filesystem::path& file) {
    detail::config::apply(manager, detail::config::read_bytes(file), file);
}

}  // namespace jtx
