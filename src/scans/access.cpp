#include "mssql_locks/scans/access.hpp"

#include "mssql_locks/backend/settings.hpp"
#include "mssql_locks/hints/errors.hpp"

namespace mssql_locks {

namespace {

constexpr HintSet kWriterHints = {Hint::UpdLock, Hint::XLock, Hint::TabLockX};
constexpr HintSet kLockTakingHints = kWriterHints | HintSet{Hint::ReadCommittedLock, Hint::RepeatableRead,
                                                            Hint::Serializable, Hint::TabLock, Hint::ScrollLocks};

HintSet with_row_mark(const TableUse& use) {
    HintSet hints = use.hints;
    if (use.row_mark >= LCS_FORNOKEYUPDATE && !hints.has(Hint::XLock))
        hints |= {Hint::UpdLock};
    if (use.wait_policy == LockWaitSkip)
        hints |= {Hint::ReadPast};
    if (use.wait_policy == LockWaitError)
        hints |= {Hint::NoWait};
    return hints;
}

// SQL Server ignores the two READ COMMITTED hints beside UPDLOCK.
std::optional<Level> hinted_level(HintSet hints) {
    if (hints.has(Hint::ReadUncommitted))
        return Level::ReadUncommitted;
    if (hints.has(Hint::Serializable))
        return Level::Serializable;
    if (hints.has(Hint::RepeatableRead))
        return Level::RepeatableRead;
    if (hints.has(Hint::UpdLock) || !hints.has_any({Hint::ReadCommitted, Hint::ReadCommittedLock}))
        return std::nullopt;
    return hints.has(Hint::ReadCommittedLock) ? Level::ReadCommitted : read_committed_level();
}

bool keeps_read_locks(Level level) {
    return level == Level::RepeatableRead || level == Level::Serializable;
}

Level level_of(const TableUse& use, HintSet hints) {
    const Level level = hinted_level(hints).value_or(transaction_level());
    return use.row_mark == LCS_FORSHARE && level != Level::Serializable ? Level::RepeatableRead : level;
}

Visibility visibility_of(const TableUse& use, HintSet hints, Level level, bool is_hinted_level) {
    if (hints.has_any(kWriterHints | HintSet{Hint::ScrollLocks}) || use.row_mark != LCS_NONE)
        return Visibility::Current;
    if (use.is_target)
        return level == Level::Snapshot ? Visibility::Versioned : Visibility::Current;
    if (RecoveryInProgress() || (is_hinted_level ? level == Level::ReadCommittedSnapshot : reads_versions()))
        return Visibility::Versioned;
    return level == Level::ReadUncommitted ? Visibility::Dirty : Visibility::Current;
}

Hold hold_of(const TableUse& use, HintSet hints, Level level) {
    if (hints.has_any(kWriterHints) || keeps_read_locks(level))
        return Hold::Transaction;
    if (use.is_target)
        return Hold::Statement;
    // PostgreSQL's tuple lock comes next, and must find the row unchanged.
    return use.row_mark == LCS_NONE ? Hold::WhileReading : Hold::UntilNextRow;
}

Mode row_mode_of(const TableUse& use, HintSet hints) {
    if (hints.has_any({Hint::XLock, Hint::TabLockX}))
        return Mode::X;
    return hints.has(Hint::UpdLock) || use.is_target ? Mode::U : Mode::S;
}

} // namespace

void Access::lock_whole() {
    table_mode = table_mode == Mode::IS ? Mode::S : Mode::X;
    rows.row_mode = rows.range_mode = Mode::Null;
    rows.locks_pages = false;
}

HintSet usable_hints(const TableUse& use, int severity) {
    HintSet hints = with_row_mark(use);
    if (hints.has(Hint::ReadUncommitted) && (use.row_mark != LCS_NONE || use.is_target)) {
        ereport(severity, errcode(ERRCODE_SYNTAX_ERROR),
                errmsg("table hint NOLOCK is not allowed on rows that are to be locked or changed"),
                errdetail("The locking hints conflict (SQL Server error 1047)."));
        hints = hints.without({Hint::ReadUncommitted});
    }
    if (hints.has_any(kLockTakingHints) && RecoveryInProgress()) {
        ereport(severity, errcode(ERRCODE_READ_ONLY_SQL_TRANSACTION),
                errmsg("cannot honour table hints (%s) during recovery", hint_list(hints)),
                errdetail("A lock on a standby would hold up no writer on the primary."),
                errhint("Run the statement on the primary, or without the hints."));
        hints = hints.without(kLockTakingHints);
    }
    if (!hints.has(Hint::ReadPast))
        return hints;
    const Level level = level_of(use, hints);
    if (level == Level::ReadCommitted || level == Level::ReadCommittedSnapshot || level == Level::RepeatableRead)
        return hints;
    ereport(use.wait_policy == LockWaitSkip ? ERROR : severity, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
            errmsg("READPAST and SKIP LOCKED are not allowed at isolation level %s", level_name(level)),
            errdetail("They need READ COMMITTED or REPEATABLE READ (SQL Server error 650)."));
    return hints.without({Hint::ReadPast});
}

// A warning has been given as the statement started.
Access access_for(const TableUse& use) {
    const HintSet hints = usable_hints(use, refusal_level() == ERROR ? ERROR : DEBUG2);
    const std::optional<Level> hinted = hinted_level(hints);
    const Level level = level_of(use, hints);
    Access access{level, {}, use.is_target ? Mode::IX : Mode::SchS, use.is_target, false};
    ReadPolicy& rows = access.rows;
    rows.visibility = visibility_of(use, hints, level, hinted.has_value());
    // As in SQL Server, TABLOCK waits in spite of NOWAIT.
    rows.timeout = hints.has(Hint::NoWait) && !hints.has(Hint::TabLock) ? kNoWait : kSessionTimeout;
    if (rows.visibility == Visibility::Current) {
        rows.row_mode = row_mode_of(use, hints);
        rows.range_mode = level == Level::Serializable ? with_range(rows.row_mode) : Mode::Null;
        rows.hold = hold_of(use, hints, level);
        rows.locks_pages = hints.has(Hint::PagLock);
        rows.skips_locked = hints.has(Hint::ReadPast);
        rows.follows_cursor = hints.has(Hint::ScrollLocks);
        rows.finds_conflicts = level == Level::Snapshot && hints.has_any(kWriterHints);
        if (use.row_mark != LCS_NONE && use.wait_policy == LockWaitBlock)
            rows.tuple_lock = static_cast<LockTupleMode>(use.row_mark - LCS_FORKEYSHARE);
        access.table_mode = table_intent_for(rows.row_mode);
        access.keeps_table_lock = use.is_target || rows.hold == Hold::Transaction;
    }
    access.is_hinted_whole = access.table_mode != Mode::SchS && hints.has_any({Hint::TabLock, Hint::TabLockX});
    if (access.is_hinted_whole)
        access.lock_whole();
    return access;
}

bool is_optimized_write(HintSet hints) {
    return settings.optimized_locking && !hints.has_any(kWriterHints | HintSet{Hint::PagLock, Hint::TabLock}) &&
           !keeps_read_locks(hinted_level(hints).value_or(transaction_level()));
}

const char* hint_list(HintSet hints) {
    StringInfoData list;
    initStringInfo(&list);
    for (unsigned position = 0; (hints.bits() >> position) != 0; ++position) {
        if (const auto hint = static_cast<Hint>(position); hints.has(hint))
            appendStringInfo(&list, "%s%s", list.len == 0 ? "" : ", ", hint_name(hint));
    }
    return list.data;
}

} // namespace mssql_locks
