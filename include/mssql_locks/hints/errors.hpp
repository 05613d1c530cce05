// The syntax errors of table hints. Each puts the error cursor at the hint.
#pragma once

#include "mssql_locks/hints/text.hpp"

namespace mssql_locks {

// A statement is right without INDEX, FORCESEEK and FORCESCAN, but not without its locking hints.
inline int severity_of_losing(HintSet locking_hints) {
    return locking_hints.empty() ? WARNING : ERROR;
}

// Raises an error if the comment could not be read.
void check_hint_syntax(const HintedText& text, const FoundHint& hint);

// Raises an error if the hints, among which are the comment's, do not go together.
void check_hint_conflicts(const HintedText& text, const FoundHint& hint, HintSet hints);

// Raises an error if the hint is not allowed on the target of the command. Any is, where that is CMD_SELECT.
void check_hint_on_target(const HintedText& text, const FoundHint& hint, CmdType command);

[[noreturn]] void raise_misplaced_hint(const HintedText& text, const FoundHint& hint);

// Runs code whose error positions refer to a function's body. The cursor is moved into the command that holds the body,
// or else the body is shown.
template <class Run>
auto with_errors_in_body(const char* body, Run run) {
    ErrorContextCallback callback{
        error_context_stack, [](void* source) { function_parse_error_transpose(static_cast<const char*>(source)); },
        const_cast<char*>(body)};
    error_context_stack = &callback;
    const auto result = run();
    error_context_stack = callback.previous;
    return result;
}

} // namespace mssql_locks
