#include <cerrno>
#include <cstddef>
#include <cstdio>
#include <memory>
#include <numeric>
#include <string>
#include <utility>
#include <vector>

#include <jtx/config.hpp>

#include "document.hpp"
#include "resources.hpp"
#include "support/json_text.hpp"
#include "support/platform/paths.hpp"
#include "support/platform/process.hpp"
#include "support/utf8_path.hpp"

namespace jtx {
namespace detail::config {
namespace {

constexpr std::size_t format_version = 1;
constexpr std::size_t max_file_size = 1 << 20;
constexpr std::size_t max_resources = 1000;

/// Stands in for a resource that the manager has already, when a file is rehearsed.
class Placeholder final : public Resource {
public:
    struct Options {};
    explicit Placeholder(Options /*options*/) {}
    std::unique_ptr<Branch> begin(Context& /*context*/) override { return nullptr; }
};

/// What a file asks for.
struct Plan {
    std::optional<JtxTransactionManager::Options> options;
    std::vector<std::pair<std::string, Addition>> resources;
    std::vector<std::string> warnings;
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
    // The parsed document loses the order of the resources, and a key that is repeated.
    std::vector<std::string> names;
    const auto document =
        parse_json_text(bytes, to_utf8(file), [&](const auto& keys, bool is_repeated) {
            if (is_repeated) {
                throw UsageError(
                    std::accumulate(keys.begin(), keys.end(), std::string(), place_of) +
                    " is repeated");
            }
            if (keys.size() == 2 && keys.front() == "resources") {
                names.push_back(keys.back());
            }
        });
    if (!document.is_object()) {
        throw UsageError(R"(it must hold an object such as {"resources": {...}})");
    }
    Plan plan;
    Fields top(document, {}, absolute_path(file).parent_path(), plan.warnings);
    std::size_t version = format_version;
    top.read("version", version);
    if (version != format_version) {
        top.refuse("version", "is " + std::to_string(version) + ", but this jtx reads only " +
                                  std::to_string(format_version));
    }
    if (const auto options = top.object("manager")) {
        plan.options = read_options(*options, present);
    }
    auto resources = top.object("resources");
    top.finish("resources");
    if (names.size() > max_resources) {
        top.refuse("resources", "has more than " + std::to_string(max_resources) + " entries");
    }
    for (const auto& name : names) {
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
    const std::unique_ptr<std::FILE, decltype(close)> in(open_for_reading(file));
    std::string bytes(max_file_size + 1, '\0');
    if (in) {
        bytes.resize(std::fread(bytes.data(), 1, bytes.size(), in.get()));
    }
    if (!in || std::ferror(in.get()) != 0) {
        const auto cause = error_text(errno);
        throw UsageError("cannot read " + quote(to_utf8(file)) + ": " + cause);
    }
    if (bytes.size() > max_file_size) {
        throw UsageError(quote(to_utf8(file)) + " is larger than the limit of 1 MiB");
    }
    return bytes;
}

}  // namespace

void apply(JtxTransactionManager& manager, std::string_view bytes,
           const std::filesystem::path& file) {
    try {
        const auto plan = read_plan(bytes, file, manager.options());
        // Adding opens nothing, so a rehearsal finds all that the manager or a resource refuses.
        JtxTransactionManager rehearsal(manager.options());
        for (const auto& name : manager.resource_names()) {
            rehearsal.add<Placeholder>(name);
        }
        carry_out(plan, rehearsal);
        carry_out(plan, manager);
        for (const auto& warning : plan.warnings) {
            manager.report(Error("in " + quote(to_utf8(file)) + ", " + warning));
        }
    } catch (const ResourceError& not_json) {
        throw UsageError(std::string(not_json.message()));
    } catch (const UsageError& error) {
        throw UsageError("in " + quote(to_utf8(file)) + ", " + std::string(error.message()));
    }
}

}  // namespace detail::config

void configure(JtxTransactionManager& manager, const std::filesystem::path& file) {
    detail::config::apply(manager, detail::config::read_bytes(file), file);
}

}  // namespace jtx
