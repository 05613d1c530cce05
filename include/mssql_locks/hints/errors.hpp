// The refusal of table hints. Each puts the error cursor at the hint.
#pragma once

#include "mssql_locks/hints/text.hpp"

namespace mssql_locks {

// ERROR or, by mssql_locks.bad_hints, WARNING. So whoever refuses a hint must be able to go on without it.
int refusal_level();

// A statement is right without INDEX, FORCESEEK and FORCESCAN, but not without its locking hints.
inline int severity_of_losing(HintSet locking_hints) {
    return locking_hints.empty() ? WARNING : refusal_level();
}

// Each of these refuses the hint and returns false, or returns true.

// If the comment could not be read.
bool check_hint_syntax(const HintedText& text, const FoundHint& hint);

// If the hints, among which are the comment's, do not go together.
bool check_hint_conflicts(const HintedText& text, const FoundHint& hint, HintSet hints);

// If the hint is not allowed on the target of the command. Any is, where that is CMD_SELECT.
bool check_hint_on_target(const HintedText& text, const FoundHint& hint, CmdType command);
HintSet hints_refused_on_target(CmdType command);

void refuse_misplaced_hint(const HintedText& text, const FoundHint& hint);
void refuse_hint_without_table(const HintedText& text, const FoundHint& hint);

// Runs code whose error positions refer to a function's body. The cursor is moved into the command that holds the body,
// or else the body is shown.
template <class Run>
void with_errors_in_body(const char* body, Run run) {
    ErrorContextCallback callback{
        error_context_stack, [](void* source) { function_parse_error_transpose(static_cast<const char*>(source)); },
        const_cast<char*>(body)};
    error_context_stack = &callback;
    run();
    error_context_stack = callback.previous;
}

} // namespace mssql_locks
