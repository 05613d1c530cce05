// What can be known for certain of the order in which a collation puts strings that begin alike.
//
// ICU and glibc split a string into units, of one character or a contraction of several, and first compare the units'
// primary weights. Accents, case and ignorable characters only break ties.
#pragma once

#include "mssql_locks/backend/fence.hpp"

namespace mssql_locks {

class CollationOrder {
public:
    // Null if the library, or the database's encoding, does not let the order be known. It lasts as long as the
    // session.
    static const CollationOrder* of(Oid collation);

    // Whether strings compare as their bytes do.
    virtual bool is_bytewise() const { return false; }

    // Of two strings, the one with the lesser key sorts first. Adding whole units to a string adds to its key.
    virtual std::string_view primary_key(std::string_view text) const = 0;

    // Without the last characters, if what follows can change their weights other than by a contraction.
    virtual std::string_view settled_part(std::string_view prefix) const { return prefix; }

    const ContextArray<std::string_view>& contractions() const { return contractions_; }

protected:
    ContextArray<std::string_view> contractions_;
};

// The key ends where the first level of a sort key does.
inline std::string_view first_level_of(std::string_view sort_key) {
    return sort_key.substr(0, sort_key.find('\1'));
}

} // namespace mssql_locks
