#include <unordered_set>

#include <gmock/gmock.h>

#include <jtx/sql.hpp>

#include "support/fake_resource.hpp"

namespace jtx::test {
namespace {

using testing::HasSubstr;

constexpr std::string_view id_text = "00000000000000ab0000000000000001";

TEST(TransactionIds, CompareHashPrintAndParse) {
    const TransactionId id{0xab, 1};
    EXPECT_LT(id, (TransactionId{0xab, 2}));
    EXPECT_EQ((std::unordered_set{id, id, TransactionId{}}).size(), 2);
    EXPECT_EQ(testing::PrintToString(id), id_text);
    EXPECT_EQ(TransactionId::parse(id_text), id);
    EXPECT_EQ(TransactionId::parse("ab"), std::nullopt);
}

// These texts are stored: they must stay readable for good.
TEST(Records, HaveAFixedForm) {
    const auto start = "1:" + std::string(id_text) + ":";
    const Decision decision{{0xab, 1}, {{2}, {3}}};
    EXPECT_EQ(to_string(decision), start + "0000000000000002,0000000000000003");
    EXPECT_EQ(Decision::parse(to_string(decision)), decision);
    const PreparedBranch label{{0xab, 1}, {{2}}, "web-1"};
    EXPECT_EQ(to_string(label), start + "0000000000000002:web-1");
    EXPECT_EQ(PreparedBranch::parse(to_string(label)), label);
    EXPECT_EQ(PreparedBranch::parse(start + ":"), (PreparedBranch{{0xab, 1}}));
}

TEST(Records, TellANewerVersionFromDamage) {
    const auto start = "1:" + std::string(id_text);
    EXPECT_THAT(thrown_by<ResourceError>([] { Decision::parse("2:anything"); }).what(),
                HasSubstr("newer jtx"));
    for (const auto& text : {std::string(), start, start + ":12", start + ":,", start + "::x"}) {
        EXPECT_THAT(thrown_by<ResourceError>([&] { Decision::parse(text); }).what(),
                    HasSubstr("damaged"));
    }
    EXPECT_THROW(PreparedBranch::parse(start + "::'"), ResourceError);
}

TEST(Quote, EscapesAndCuts) {
    EXPECT_EQ(quote("naïve \"x\"\n\xc3"), R"("naïve \"x\"\x0a\xc3")");
    EXPECT_EQ(quote(std::string(300, 'a')), '"' + std::string(200, 'a') + "\"...");
}

TEST(Columns, ConvertOnlyWhereNothingIsLost) {
    using detail::from_sql;
    EXPECT_EQ(from_sql<int>(3.0, 0), 3);
    EXPECT_EQ(from_sql<int>(std::string_view("12"), 0), 12);
    EXPECT_EQ(from_sql<std::string>(0.5, 0), "0.5");
    EXPECT_EQ(from_sql<std::optional<int>>(nullptr, 0), std::nullopt);
    EXPECT_THROW(from_sql<int>(3.5, 0), UsageError);
    EXPECT_THROW(from_sql<int>(std::string_view("12 apples"), 0), UsageError);
    EXPECT_THROW(from_sql<int>(std::int64_t{1} << 40, 0), UsageError);
    EXPECT_THROW(from_sql<std::string>(nullptr, 0), UsageError);
    EXPECT_THROW(detail::to_sql(~std::uint64_t{0}), UsageError);
}

Rows<int> rows_up_to(std::int64_t last) {
    struct Counter final : SqlCursor {
        explicit Counter(std::int64_t count) : left(count) {}
        bool next(Receiver receiver) override {
            const SqlValue value = ++number;
            if (left > 0) {
                receiver.receive(receiver.target, {&value, 1});
            }
            return left-- > 0;
        }
        std::int64_t left;
        std::int64_t number = 0;
    };
    return Rows<int>(std::make_unique<Counter>(last));
}

int sum_of(Rows<int>& rows) {
    int sum = 0;
    for (const auto& [number] : rows) {
        sum += number;
    }
    return sum;
}

TEST(QueryRows, LoseNoRowToATestForEmptiness) {
    auto rows = rows_up_to(3);
    EXPECT_FALSE(rows.begin() == rows.end());
    EXPECT_EQ(rows.next(), std::tuple(1));
    EXPECT_FALSE(rows.begin() == rows.end());
    EXPECT_EQ(sum_of(rows), 2 + 3);
    auto none = rows_up_to(0);
    EXPECT_EQ(sum_of(none) + sum_of(none), 0);
}

TEST(QueryRows, RefuseASecondWalk) {
    auto walked = rows_up_to(3);
    EXPECT_EQ(sum_of(walked), 6);
    EXPECT_THROW(sum_of(walked), UsageError);
    auto peeked = rows_up_to(3);
    EXPECT_EQ(*peeked.begin(), std::tuple(1));
    EXPECT_THROW(sum_of(peeked), UsageError);
}

TEST(QueryRows, DoNotClaimThatAMisreadStatementHadNoEffect) {
    for (const auto& misread : std::vector<std::function<void()>>{
             detail::throw_second_row, detail::throw_no_row,
             [] { detail::check_column_count(1, 2); }, [] { detail::from_sql<int>(nullptr, 0); },
             [] { detail::from_sql<int>(std::int64_t{1} << 40, 0); }}) {
        EXPECT_THAT(thrown_by<UsageError>(misread).what(),
                    HasSubstr("does not undo the statement"));
    }
}

}  // namespace
}  // namespace jtx::test
