#include "mssql_locks/hints/errors.hpp"

namespace mssql_locks {

void check_hint_syntax(const HintedText& text, const FoundHint& hint) {
    if (hint.fault == HintFault::None)
        return;
    const int location = static_cast<int>(hint.culprit.data() - text.text());
    const char* culprit = pnstrdup(hint.culprit.data(), hint.culprit.size());
    if (hint.fault == HintFault::UnknownWord) {
        const char* similar = similar_hint_name(hint.culprit);
        ereport(ERROR, errcode(ERRCODE_SYNTAX_ERROR), errmsg("unrecognized table hint \"%s\"", culprit),
                errdetail("The comment is read as a list of hints (SQL Server error 321)."),
                similar != nullptr ? errhint("Perhaps you meant %s.", similar) : 0, text.error_position(location));
    }
    ereport(ERROR, errcode(ERRCODE_SYNTAX_ERROR),
            hint.culprit.empty() ? errmsg("syntax error at end of table hint")
                                 : errmsg("syntax error in table hint at or near \"%s\"", culprit),
            errdetail("The comment is read as a list of hints (SQL Server error 102)."),
            errhint("Write WITH (hint, ...) and nothing else in the comment."), text.error_position(location));
}

void check_hint_conflicts(const HintedText& text, const FoundHint& hint, HintSet hints) {
    if (const std::optional<HintConflict> conflict = find_conflict(hints))
        ereport(ERROR, errcode(ERRCODE_SYNTAX_ERROR), errmsg("conflicting locking hints"),
                errdetail("%s cannot be combined with %s (SQL Server error 1047).", hint_name(conflict->first),
                          hint_name(conflict->second)),
                text.error_position(hint.location));
}

void check_hint_on_target(const HintedText& text, const FoundHint& hint, CmdType command) {
    const auto refuse = [&](Hint refused, const char* commands, int number) {
        if (hint.hints.has(refused))
            ereport(ERROR, errcode(ERRCODE_SYNTAX_ERROR),
                    errmsg("table hint %s is not allowed on a table that is being written", hint_name(refused)),
                    errdetail("It cannot stand on the target of %s (SQL Server error %d).", commands, number),
                    text.error_position(hint.location));
    };
    if (command != CMD_SELECT)
        refuse(Hint::ReadUncommitted, "INSERT, UPDATE, DELETE, MERGE or COPY FROM", 1065);
    if (command == CMD_INSERT) {
        refuse(Hint::ReadPast, "INSERT or COPY FROM", 4102);
        refuse(Hint::ReadCommittedLock, "INSERT or COPY FROM", 4140);
    }
}

void raise_misplaced_hint(const HintedText& text, const FoundHint& hint) {
    if (hint.hints.has(Hint::ScrollLocks))
        ereport(ERROR, errcode(ERRCODE_SYNTAX_ERROR), errmsg("misplaced SCROLL_LOCKS"),
                errdetail("It is an option of the SQL command DECLARE, and no table hint (SQL Server error 102)."),
                errhint("Write DECLARE name CURSOR /* SCROLL_LOCKS */ FOR query. In PL/pgSQL, EXECUTE that command."),
                text.error_position(hint.location));
    ereport(ERROR, errcode(ERRCODE_SYNTAX_ERROR), errmsg("misplaced table hint"),
            errdetail("It does not follow a table or view that a query reads or writes (SQL Server error 102)."),
            errhint("Put it right after the table's name or alias."), text.error_position(hint.location));
}

} // namespace mssql_locks
