// A list of versions that only grows, and goes to a temporary file when it would take much of work_mem.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/keys/versions.hpp"

extern "C" {
#include "storage/buffile.h"
#include "utils/resowner.h"
}

namespace mssql_locks {

// Lives in the memory context, and under the resource owner, in which it is made.
class VersionLog {
public:
    bool is_empty() const { return recent_.empty() && file_ == nullptr; }
    void add(const Version& version);
    void clear();

    // Each is fit only to be reread.
    template <class Visit>
    void for_each(Visit visit) {
        Entry entry{};
        for (rewind(); file_ != nullptr && BufFileRead(file_, &entry, sizeof(entry)) == sizeof(entry);)
            visit(entry.version());
        for (const Entry& recent : recent_)
            visit(recent.version());
    }

private:
    struct Entry {
        ItemPointerData tid;
        TransactionId creator;

        Version version() const {
            Version known{};
            known.tid = tid;
            known.creator = creator;
            return known;
        }
    };

    void rewind();

    MemoryContext home_ = CurrentMemoryContext;
    ResourceOwner owner_ = CurrentResourceOwner;
    ContextArray<Entry> recent_;
    BufFile* file_ = nullptr; // at its end, except during for_each()
};

} // namespace mssql_locks
