#include "mssql_locks/keys/newcomers.hpp"

namespace mssql_locks {

namespace {

// With its creator, since a version that is rolled back can give its place to another row's.
using VersionKey = std::array<std::uint32_t, 3>;

VersionKey key_of(const Version& version) {
    return {ItemPointerGetBlockNumber(&version.tid), ItemPointerGetOffsetNumber(&version.tid), version.creator};
}

} // namespace

void RowSet::add(Version first) {
    if (versions_ == nullptr) {
        HASHCTL control{};
        control.keysize = control.entrysize = sizeof(VersionKey);
        control.hcxt = home_;
        versions_ = hash_create("mssql_locks versions", 16, &control, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
    }
    for (bool exists = reader_.reread(first); exists; exists = reader_.follow(first))
        hash_search(versions_, key_of(first).data(), HASH_ENTER, nullptr);
}

bool RowSet::has_row_of(Version version) {
    for (bool exists = versions_ != nullptr; exists; exists = reader_.follow(version)) {
        if (hash_search(versions_, key_of(version).data(), HASH_FIND, nullptr) != nullptr)
            return true;
    }
    return false;
}

void RowSet::clear() {
    if (versions_ != nullptr)
        hash_destroy(std::exchange(versions_, nullptr));
}

void Newcomers::clear() {
    returned_.clear();
    waiting_.clear();
    passed_over_.clear();
    position_ = 0;
    has_updates_ = false;
}

void Newcomers::put_aside(const Version& version) {
    MemoryContext outer = MemoryContextSwitchTo(home_);
    waiting_.push_back({version.tid, version.creator});
    MemoryContextSwitchTo(outer);
    has_updates_ = has_updates_ || version.from_update;
}

void Newcomers::pass_over(const Version& version) {
    MemoryContext outer = MemoryContextSwitchTo(home_);
    passed_over_.push_back(version.tid);
    MemoryContextSwitchTo(outer);
}

void Newcomers::begin_census() {
    std::sort(passed_over_.begin(), passed_over_.end(), precedes);
}

void Newcomers::count(const Version& version) {
    if (version.in_snapshot && ItemPointerIsValid(&version.successor) &&
        !std::binary_search(passed_over_.begin(), passed_over_.end(), version.tid, precedes))
        returned_.add(version);
}

bool Newcomers::next(Version& version) {
    while (position_ < waiting_.size()) {
        CHECK_FOR_INTERRUPTS();
        const Listed& listed = waiting_[position_++];
        version.tid = listed.tid;
        version.creator = listed.creator;
        if (reader_.reread(version) && !returned_.has_row_of(version) && reader_.reread(version))
            return true;
    }
    return false;
}

void Newcomers::note_returned(const Version& version) {
    if (position_ < waiting_.size())
        returned_.add(version);
}

} // namespace mssql_locks
