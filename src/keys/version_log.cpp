#include "mssql_locks/keys/version_log.hpp"

namespace mssql_locks {

void VersionLog::add(const Version& version) {
    MemoryContext outer = MemoryContextSwitchTo(home_);
    // The array grows by doubling.
    if (4 * recent_.size() * sizeof(Entry) >= static_cast<std::size_t>(work_mem) * 1024) {
        if (file_ == nullptr) {
            ResourceOwner current = std::exchange(CurrentResourceOwner, owner_);
            file_ = BufFileCreateTemp(false);
            CurrentResourceOwner = current;
        }
        BufFileWrite(file_, recent_.begin(), recent_.size() * sizeof(Entry));
        recent_.clear();
    }
    recent_.push_back({version.tid, version.creator});
    MemoryContextSwitchTo(outer);
}

void VersionLog::clear() {
    recent_.clear();
    if (file_ != nullptr)
        BufFileClose(std::exchange(file_, nullptr));
}

void VersionLog::rewind() {
    if (file_ != nullptr && BufFileSeek(file_, 0, 0, SEEK_SET) != 0)
        ereport(ERROR, errcode_for_file_access(), errmsg("could not rewind a temporary file"));
}

} // namespace mssql_locks
