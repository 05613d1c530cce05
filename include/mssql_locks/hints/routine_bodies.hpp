// What the text of a routine shows of its hints before any of it is run or even parsed.
#pragma once

#include "mssql_locks/hints/text.hpp"

namespace mssql_locks {

// A table's name, as far as the words around it tell.
struct SketchedReference {
    RangeVar* name;
    CmdType command;       // CMD_SELECT unless it is the target of a write
    std::size_t statement; // the number of semicolons before it
    std::size_t name_end;  // a hint may stand before this token, and before any up to `end`
    std::size_t end;
};

class BodySketch {
public:
    explicit BodySketch(const HintedText& body);

    // Null if the hint follows none.
    const SketchedReference* reference_before(const FoundHint& hint) const;
    ContextArray<const SketchedReference*> references_named_by(const FoundHint& hint) const;

    // For a hint that follows no reference. True proves that the statement would refuse it.
    bool is_surely_misplaced(const FoundHint& hint) const;

private:
    struct Place {
        std::size_t statement;
        bool may_name_table; // since the statement began
    };

    std::size_t read_reference(std::size_t token, CmdType command, std::size_t statement);

    const HintedText& text_;
    ContextArray<SketchedReference> references_;
    ContextArray<Place> places_; // before each token, and after the last
};

// For DO and CREATE FUNCTION: refuses the hints of a PL/pgSQL body that are sure to be wrong. Ignores other statements.
void check_hints_of_body(Node* statement);

// Null unless the statement is a DO or CREATE FUNCTION in that language.
const char* plpgsql_body_of(Node* statement);

} // namespace mssql_locks
