// Which table reference of a statement each hint follows.
//
// Parse analysis keeps no trace of where a range table entry was written. So the statement is parsed again, and a
// reference is named by what both trees share: the innermost sublink or WITH query around it, whose location they keep,
// and its number among the references there, which analysis adds to the range tables in the order of the text.
#pragma once

#include "mssql_locks/hints/text.hpp"

namespace mssql_locks {

inline constexpr int kOutermostScope = -1;

struct ReferencePlace {
    int scope = kOutermostScope; // a location in the query string
    int number = 0;
};

inline constexpr int kRecursiveViewScope = -2; // its WITH query was never written

// The location of a sublink or WITH query, raw or analyzed; kOutermostScope for any other node.
int scope_opened_by(Node* node);

struct HintedReference {
    const RangeVar* name;
    ReferencePlace place;
    CmdType command; // CMD_SELECT unless it is the target of a write
    HintSet hints;
    const FoundHint* comment; // the first, if there are several
    bool is_bound;
    const char* path_hints; // as path_hints_of() gives them
};

struct StatementHints {
    ContextArray<HintedReference> references; // only those with hints
    const FoundHint* scroll_locks = nullptr;
    bool defines_view = false;
};

// Raises every error that the text alone shows. The analyzed query is needed if the text may come from PL/pgSQL.
StatementHints find_statement_hints(const HintedText& text, const Query* analyzed = nullptr);

} // namespace mssql_locks
