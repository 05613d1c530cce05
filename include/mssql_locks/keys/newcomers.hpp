// Lets a scan meet each row once, although an index may list several of its versions, in any order.
//
// A scan first visits the versions that are in its snapshot, of which a row has at most one, and puts the newer ones
// aside. Then it visits those, except any whose row it has returned. "Visited" is not "returned": a version that came
// to nothing must not hide the later versions of its row.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/keys/versions.hpp"

namespace mssql_locks {

// A set of rows, each known by a chain of its versions. Both functions move the reader.
class RowSet {
public:
    explicit RowSet(VersionReader& reader) : reader_(reader), home_(CurrentMemoryContext) {}

    // A version and the link to it appear together, so this takes in every later version that exists by now.
    void add(Version first);
    bool has_row_of(Version version);
    void clear();

private:
    VersionReader& reader_;
    MemoryContext home_;
    HTAB* versions_ = nullptr;
};

class Newcomers {
public:
    explicit Newcomers(VersionReader& reader) : reader_(reader), home_(CurrentMemoryContext), returned_(reader) {}

    bool is_empty() const { return waiting_.empty() && passed_over_.empty(); }
    void clear();

    // --- While the snapshot's versions are visited

    void put_aside(const Version& version);
    // A version in the snapshot has given no row.
    void pass_over(const Version& version);

    // --- Then, if needs_census(), the scan shows count() each version of the snapshot that it has visited. It may
    // leave out the untouched ones. So nothing need be remembered of a row that nobody changes.

    bool needs_census() const { return has_updates_; }
    void begin_census();
    void count(const Version& version);

    // --- At last

    // Leaves the reader on the next version that is to be visited.
    bool next(Version& version);
    // That version has given a row.
    void note_returned(const Version& version);

private:
    struct Listed {
        ItemPointerData tid;
        TransactionId creator;
    };

    VersionReader& reader_;
    MemoryContext home_;
    RowSet returned_;
    ContextArray<Listed> waiting_;
    ContextArray<ItemPointerData> passed_over_;
    std::size_t position_ = 0;
    bool has_updates_ = false;
};

} // namespace mssql_locks
