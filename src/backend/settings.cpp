#include "mssql_locks/backend/settings.hpp"

#include "mssql_locks/backend/native_timeout.hpp"
#include "mssql_locks/backend/server_options.hpp"
#include "mssql_locks/backend/trace.hpp"
#include "mssql_locks/core/words.hpp"

#include <charconv>

extern "C" {
#include "utils/plancache.h"
}

namespace mssql_locks {

Settings settings;

namespace {

constexpr int kFewestLocks = 64;
constexpr int kMostLocks = 1000 * 1000 * 1000;

constexpr std::array<config_enum_entry, 7> kLevels = {{{"default", kDefaultLevel, false},
                                                       {"read uncommitted", kReadUncommitted, false},
                                                       {"read committed", kReadCommitted, false},
                                                       {"repeatable read", kRepeatableRead, false},
                                                       {"serializable", kSerializable, false},
                                                       {"snapshot", kSnapshot, false},
                                                       {}}};

constexpr std::array<config_enum_entry, 3> kBadHints = {
    {{"error", kRefuseBadHints, false}, {"warning", kWarnOfBadHints, false}, {}}};

constexpr std::array<config_enum_entry, 4> kAbortChoices = {{
    {"none", static_cast<int>(AbortAfterWait::None), false},
    {"self", static_cast<int>(AbortAfterWait::Self), false},
    {"blockers", static_cast<int>(AbortAfterWait::Blockers), false},
    {nullptr, 0, false},
}};

char* deadlock_priority_text = nullptr;

std::optional<int> parse_priority(std::string_view text) {
    text = trim_blanks(text);
    if (same_word(text, "LOW"))
        return -5;
    if (same_word(text, "NORMAL"))
        return 0;
    if (same_word(text, "HIGH"))
        return 5;
    int priority = 0;
    const auto [end, error] = std::from_chars(text.begin(), text.end(), priority);
    if (error != std::errc{} || end != text.end() || priority < -10 || priority > 10)
        return std::nullopt;
    return priority;
}

bool check_priority(char** value, void** /*extra*/, GucSource /*source*/) {
    if (parse_priority(*value))
        return true;
    GUC_check_errhint("Use LOW, NORMAL, HIGH or an integer from -10 to 10.");
    return false;
}

void assign_priority(const char* value, void* /*extra*/) {
    settings.deadlock_priority = parse_priority(value).value_or(0);
}

// Under a role's quota, the next lock asks what is left of that.
void set_quotas(int max_locks, int per_session, int per_role) {
    settings.limits.quota = per_session < 0 ? max_locks / 2 : per_session;
    settings.limits.withheld = 0;
    if (per_role >= 0)
        settings.allow(0);
}

void assign_max_locks(int value, void* /*extra*/) {
    set_quotas(value, settings.max_locks_per_session, settings.max_locks_per_role);
}

void assign_quota(int value, void* /*extra*/) {
    set_quotas(settings.max_locks, value, settings.max_locks_per_role);
}

void assign_role_quota(int value, void* /*extra*/) {
    set_quotas(settings.max_locks, settings.max_locks_per_session, value);
}

const char* show_quota() {
    static std::array<char, MAXINT8LEN + 1> text;
    pg_lltoa(settings.session_quota(), text.data());
    return text.data();
}

void assign_lock_timeout(int value, void* /*extra*/) {
    // First, or the timer could go off in between and stop for good.
    settings.lock_timeout = value;
    restart_native_timeout(value);
}

void assign_threshold(int value, void* /*extra*/) {
    settings.limits.escalation_threshold = value;
}

void assign_interval(int value, void* /*extra*/) {
    settings.limits.escalation_interval = value;
}

void assign_trace(bool value, void* /*extra*/) {
    if (value)
        clear_trace();
}

// Cached statements have had their comments read under the old value.
void assign_bad_hints(int value, void* /*extra*/) {
    if (value != settings.bad_hints)
        ResetPlanCache();
}

void assign_line_comment_hints(bool value, void* /*extra*/) {
    if (value != settings.line_comment_hints)
        ResetPlanCache();
}

// It is asked about every source's value, even one that another overrides.
template <bool ServerOptions::*Option>
bool note_server_option(bool* value, void** /*extra*/, GucSource source) { // NOLINT(readability-non-const-parameter)
    if (source <= PGC_S_ARGV)
        server_options.*Option = *value;
    return true;
}

void define_switch(const char* name, const char* description, bool& value, GucBoolAssignHook assign = nullptr,
                   GucBoolCheckHook check = nullptr) {
    DefineCustomBoolVariable(name, description, nullptr, &value, false, PGC_USERSET, 0, check, assign, nullptr);
}

} // namespace

void define_settings() {
    constexpr Settings defaults;

    DefineCustomIntVariable("mssql_locks.max_locks", "Sets the number of locks that the shared table holds.", nullptr,
                            &settings.max_locks, defaults.max_locks, kFewestLocks, kMostLocks, PGC_POSTMASTER, 0,
                            nullptr, assign_max_locks, nullptr);
    DefineCustomIntVariable("mssql_locks.max_locks_per_session", "Sets the number of locks that one session may hold.",
                            "-1 means half of mssql_locks.max_locks.", &settings.max_locks_per_session,
                            defaults.max_locks_per_session, -1, INT_MAX, PGC_SUSET, 0, nullptr, assign_quota,
                            show_quota);
    DefineCustomIntVariable("mssql_locks.max_locks_per_role",
                            "Sets the number of locks that all sessions of one role may hold together.",
                            "-1 means no limit.", &settings.max_locks_per_role, defaults.max_locks_per_role, -1,
                            INT_MAX, PGC_SUSET, 0, nullptr, assign_role_quota, nullptr);
    DefineCustomIntVariable("mssql_locks.lock_timeout", "Sets the longest wait for a lock.",
                            "0 never waits. -1 leaves it to lock_timeout.", &settings.lock_timeout,
                            defaults.lock_timeout, -1, INT_MAX, PGC_USERSET, GUC_UNIT_MS, nullptr, assign_lock_timeout,
                            nullptr);
    DefineCustomIntVariable("mssql_locks.low_priority_wait",
                            "Sets how long DDL waits for an enabled table while it lets later requests pass.",
                            "0 turns this off.", &settings.low_priority_wait, defaults.low_priority_wait, 0, INT_MAX,
                            PGC_USERSET, GUC_UNIT_MS, nullptr, nullptr, nullptr);
    DefineCustomEnumVariable("mssql_locks.abort_after_wait", "Sets who gives way when a wait at low priority is over.",
                             nullptr, &settings.abort_after_wait, defaults.abort_after_wait, kAbortChoices.data(),
                             PGC_USERSET, 0, nullptr, nullptr, nullptr);
    DefineCustomStringVariable("mssql_locks.deadlock_priority", "Sets how readily this session loses a deadlock.",
                               "LOW, NORMAL, HIGH or -10 to 10. The lowest priority loses.", &deadlock_priority_text,
                               "NORMAL", PGC_USERSET, 0, check_priority, assign_priority, nullptr);
    DefineCustomIntVariable("mssql_locks.escalation_threshold",
                            "Sets the number of locks through one table reference at which they escalate.", nullptr,
                            &settings.escalation_threshold, defaults.escalation_threshold, 1, INT_MAX, PGC_SUSET, 0,
                            nullptr, assign_threshold, nullptr);
    DefineCustomIntVariable("mssql_locks.escalation_interval",
                            "Sets the number of locks that a transaction takes between attempts to escalate.", nullptr,
                            &settings.escalation_interval, defaults.escalation_interval, 1, INT_MAX, PGC_SUSET, 0,
                            nullptr, assign_interval, nullptr);
    // In seconds like SQL Server's, but real, so that '200ms' is not rounded to off.
    DefineCustomRealVariable("mssql_locks.blocked_process_threshold",
                             "Sets how long a wait lasts before those who block it are logged.", "0 turns this off.",
                             &settings.blocked_process_threshold, defaults.blocked_process_threshold, 0, SECS_PER_DAY,
                             PGC_SUSET, GUC_UNIT_S, nullptr, nullptr, nullptr);

    DefineCustomEnumVariable(kIsolationLevelSetting, "Sets the isolation level for tables that have locking enabled.",
                             "\"default\" leaves it to transaction_isolation.", &settings.isolation_level,
                             defaults.isolation_level, kLevels.data(), PGC_USERSET, 0, nullptr, nullptr, nullptr);
    define_switch("mssql_locks.read_committed_snapshot", "Makes READ COMMITTED read row versions instead of locking.",
                  settings.read_committed_snapshot, nullptr,
                  note_server_option<&ServerOptions::read_committed_snapshot>);
    define_switch("mssql_locks.snapshot_isolation", "Makes REPEATABLE READ behave as SQL Server's SNAPSHOT.",
                  settings.snapshot_isolation, nullptr, note_server_option<&ServerOptions::snapshot_isolation>);
    define_switch("mssql_locks.optimized_locking", "Holds one lock for all of a transaction's changes.",
                  settings.optimized_locking, nullptr, note_server_option<&ServerOptions::optimized_locking>);
    define_switch("mssql_locks.lock_new_tables", "Enables locking on each table as it is created.",
                  settings.lock_new_tables);
    DefineCustomEnumVariable("mssql_locks.bad_hints", "Sets what becomes of a table hint that cannot be honoured.",
                             "With \"warning\", the statement runs without it.", &settings.bad_hints,
                             defaults.bad_hints, kBadHints.data(), PGC_USERSET, 0, nullptr, assign_bad_hints, nullptr);
    DefineCustomBoolVariable("mssql_locks.line_comment_hints",
                             "Reads T-SQL's table hints in comments that open with --.", nullptr,
                             &settings.line_comment_hints, defaults.line_comment_hints, PGC_USERSET, 0, nullptr,
                             assign_line_comment_hints, nullptr);
    define_switch("mssql_locks.trace", "Records this session's lock events in sys.lock_trace.", settings.trace,
                  assign_trace);
    DefineCustomBoolVariable(kImportedSnapshotSetting, "Shows whether the transaction has imported its snapshot.",
                             nullptr, &settings.imported_snapshot, false, PGC_SUSET,
                             GUC_NO_SHOW_ALL | GUC_NO_RESET_ALL | GUC_NOT_IN_SAMPLE | GUC_DISALLOW_IN_FILE, nullptr,
                             nullptr, nullptr);

    MarkGUCPrefixReserved("mssql_locks");
}

} // namespace mssql_locks
