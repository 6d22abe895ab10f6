#pragma once

struct sqlite3;

namespace jtx::detail::sqlite {

/// Makes the connections that the child of a later fork() opens independent of inherited ones.
void prepare_for_fork();

/// While it lives, the child of a fork() finds the statements of `connection` expired, so that
/// none runs without the authorizer's consent.
class ExpireOnFork {
public:
    explicit ExpireOnFork(sqlite3* connection);
    ExpireOnFork(const ExpireOnFork&) = delete;
    ExpireOnFork& operator=(const ExpireOnFork&) = delete;
    ~ExpireOnFork();

private:
    sqlite3* connection_;
};

}  // namespace jtx::detail::sqlite
