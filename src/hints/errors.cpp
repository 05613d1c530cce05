#include "mssql_locks/hints/errors.hpp"

#include "mssql_locks/backend/settings.hpp"

namespace mssql_locks {

int refusal_level() {
    return settings.bad_hints == kWarnOfBadHints ? WARNING : ERROR;
}

bool check_hint_syntax(const HintedText& text, const FoundHint& hint) {
    if (hint.fault == HintFault::None)
        return true;
    const char* culprit = pnstrdup(hint.culprit.data(), hint.culprit.size());
    if (hint.fault == HintFault::UnknownWord) {
        const char* similar = similar_hint_name(hint.culprit);
        ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR), errmsg("unrecognized table hint \"%s\"", culprit),
                errdetail("The comment is read as a list of hints (SQL Server error 321)."),
                similar != nullptr ? errhint("Perhaps you meant %s.", similar) : 0,
                text.error_position(hint.culprit_location));
        return false;
    }
    ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR),
            hint.culprit.empty() ? errmsg("syntax error at end of table hint")
                                 : errmsg("syntax error in table hint at or near \"%s\"", culprit),
            errdetail("The comment is read as a list of hints (SQL Server error 102)."),
            errhint("Write WITH (hint, ...) or TABLE HINT (table, hint, ...), and nothing else in the comment."),
            text.error_position(hint.culprit_location));
    return false;
}

bool check_hint_conflicts(const HintedText& text, const FoundHint& hint, HintSet hints) {
    const std::optional<HintConflict> conflict = find_conflict(hints);
    if (conflict)
        ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR), errmsg("conflicting locking hints"),
                errdetail("%s cannot be combined with %s (SQL Server error 1047).", hint_name(conflict->first),
                          hint_name(conflict->second)),
                text.error_position(hint.location));
    return !conflict;
}

HintSet hints_refused_on_target(CmdType command) {
    if (command == CMD_INSERT)
        return {Hint::ReadUncommitted, Hint::ReadPast, Hint::ReadCommittedLock};
    return command == CMD_SELECT ? HintSet{} : HintSet{Hint::ReadUncommitted};
}

bool check_hint_on_target(const HintedText& text, const FoundHint& hint, CmdType command) {
    const HintSet refused = hint.hints & hints_refused_on_target(command);
    if (refused.empty())
        return true;
    const bool is_dirty = refused.has(Hint::ReadUncommitted);
    const Hint culprit = is_dirty                      ? Hint::ReadUncommitted
                         : refused.has(Hint::ReadPast) ? Hint::ReadPast
                                                       : Hint::ReadCommittedLock;
    ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR),
            errmsg("table hint %s is not allowed on a table that is being written", hint_name(culprit)),
            errdetail("It cannot stand on the target of %s (SQL Server error %d).",
                      is_dirty ? "INSERT, UPDATE, DELETE, MERGE or COPY FROM" : "INSERT or COPY FROM",
                      is_dirty                    ? 1065
                      : culprit == Hint::ReadPast ? 4102
                                                  : 4140),
            text.error_position(hint.location));
    return false;
}

void refuse_misplaced_hint(const HintedText& text, const FoundHint& hint) {
    if (hint.hints.has(Hint::ScrollLocks))
        ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR), errmsg("misplaced SCROLL_LOCKS"),
                errdetail("It is an option of the SQL command DECLARE, and no table hint (SQL Server error 102)."),
                errhint("Write DECLARE name CURSOR /* SCROLL_LOCKS */ FOR query. In PL/pgSQL, EXECUTE that command."),
                text.error_position(hint.location));
    else
        ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR), errmsg("misplaced table hint"),
                errdetail("It does not follow a table or view that a query reads or writes (SQL Server error 102)."),
                errhint("Put it right after the table's name or alias."), text.error_position(hint.location));
}

void refuse_hint_without_table(const HintedText& text, const FoundHint& hint) {
    const std::string_view name = hint.table.name.text;
    ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR),
            errmsg("TABLE HINT names \"%s\", which is not in the statement", pnstrdup(name.data(), name.size())),
            errdetail("No table that it reads or writes has that alias or name (SQL Server error 8723)."),
            text.error_position(hint.location));
}

} // namespace mssql_locks
