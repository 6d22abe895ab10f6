#include "shared.hpp"

#include <sqlite3.h>

#include "setup/open.hpp"
#include "support/platform/paths.hpp"

namespace jtx::detail::sqlite {
namespace {

std::shared_ptr<DatabaseFile> file_for(const std::filesystem::path& path) {
    return path == ":memory:" ? DatabaseFile::in_memory() : DatabaseFile::at(absolute_path(path));
}

}  // namespace

Shared::Shared(const Sqlite::Options& options)
    : source{.options = options, .file = file_for(options.path)},
      recovery_pool(source),
      decisions(source, recovery_pool),
      pool(options.pool_size, [this](Wait& wait) {
          if (source.file->is_in_memory()) {
              std::call_once(keeper_opened, [this] {
                  keeper = std::make_unique<NativeHandle>(
                      source.file->name(), SQLITE_OPEN_READWRITE | SQLITE_OPEN_URI, source.spares);
              });
          }
          auto connection = open_for_transactions(source, wait);
          source.use =
              connection->durability().exclusive ? Source::Use::exclusive : Source::Use::shared;
          return connection;
      }) {}

void Shared::close_idle_connections() noexcept {
    recovery_pool.clear();
    pool.clear();
}

}  // namespace jtx::detail::sqlite
