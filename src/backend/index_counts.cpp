#include "mssql_locks/backend/counters.hpp"

extern "C" {
#include "storage/spin.h"
}

namespace mssql_locks {

namespace {

struct Entry {
    HobtId hobt; // 0 if the entry is free
    Oid database;
    std::uint32_t last_used; // by its set's clock
    IndexCounts counts;
};

// An index can be in one set only, whose entries are filled from the front.
struct alignas(kCacheLine) Set {
    slock_t mutex;
    std::uint32_t clock;
    std::array<Entry, 16> entries;

    Entry* find(Oid database, HobtId hobt) {
        auto* found = std::find_if(entries.begin(), entries.end(),
                                   [&](const Entry& it) { return it.hobt == hobt && it.database == database; });
        return found == entries.end() ? nullptr : found;
    }

    IndexCounts& use(Oid database, HobtId hobt) {
        Entry* entry = find(database, hobt);
        if (entry == nullptr) {
            const auto age = [this](const Entry& it) { return it.hobt == 0 ? PG_UINT32_MAX : clock - it.last_used; };
            entry = std::max_element(entries.begin(), entries.end(),
                                     [&](const Entry& a, const Entry& b) { return age(a) < age(b); });
            *entry = {hobt, database, 0, {}};
        }
        entry->last_used = ++clock;
        return entry->counts;
    }
};

Set* sets = nullptr;

// The indexes that this session has used of late.
std::array<IndexUsage, 16> usages;
std::size_t next_to_reuse = 0;

std::size_t set_count() {
    constexpr int kLocksForEachSet = 1024;
    return std::max(settings.max_locks / kLocksForEachSet, 64);
}

std::size_t region_size() {
    return set_count() * sizeof(Set);
}

void attach_region(void* memory, bool is_new) {
    sets = static_cast<Set*>(memory);
    for (std::size_t i = 0; is_new && i < set_count(); ++i)
        SpinLockInit(&(new (&sets[i]) Set{})->mutex);
}

Set& set_of(Oid database, HobtId hobt) {
    return sets[hash_of({hobt, 0, database, ResourceType::Hobt}) % set_count()];
}

template <class Change>
void update(Oid database, HobtId hobt, Change change) {
    Set& set = set_of(database, hobt);
    SpinLockAcquire(&set.mutex);
    change(set.use(database, hobt));
    SpinLockRelease(&set.mutex);
}

template <class Change>
void update_for(const ResourceId& resource, Change change) {
    if (is_row_or_page(resource.type))
        update(resource.database, resource.entity,
               [&](IndexCounts& counts) { change(is_row(resource.type) ? counts.rows : counts.pages); });
}

void publish(IndexUsage& usage) {
    if ((usage.rows | usage.pages) != 0)
        update(usage.database, usage.hobt, [&](IndexCounts& counts) {
            counts.rows.locks += std::exchange(usage.rows, 0);
            counts.pages.locks += std::exchange(usage.pages, 0);
        });
}

} // namespace

const SharedRegion kIndexCountsRegion{"mssql_locks index counts", region_size, attach_region};

IndexUsage& PostgresPlatform::usage_of(const ResourceId& resource) {
    for (IndexUsage& usage : usages) {
        if (usage.hobt == resource.entity && usage.database == resource.database)
            return usage;
    }
    IndexUsage& reused = usages[next_to_reuse++ % usages.size()];
    publish(reused);
    return reused = {resource.entity, resource.database};
}

void PostgresPlatform::count_escalation(Oid database, HobtId hobt, bool succeeded) {
    update(database, hobt, [succeeded](IndexCounts& counts) {
        ++counts.escalation_attempts;
        counts.escalations += succeeded ? 1 : 0;
    });
}

void publish_index_usage() {
    std::for_each_n(usages.begin(), std::min(next_to_reuse, usages.size()), publish);
}

void count_index_wait(const ResourceId& resource) {
    update_for(resource, [](LockCounts& counts) { ++counts.waits; });
}

void count_index_wait_time(const ResourceId& resource, std::uint64_t microseconds) {
    update_for(resource, [microseconds](LockCounts& counts) { counts.wait_microseconds += microseconds; });
}

IndexCounts index_counts(Oid database, HobtId hobt) {
    Set& set = set_of(database, hobt);
    SpinLockAcquire(&set.mutex);
    const Entry* entry = set.find(database, hobt);
    const IndexCounts counts = entry != nullptr ? entry->counts : IndexCounts{};
    SpinLockRelease(&set.mutex);
    return counts;
}

void reset_index_counts() {
    publish_index_usage();
    std::for_each_n(sets, set_count(), [](Set& set) {
        SpinLockAcquire(&set.mutex);
        set.entries = {};
        SpinLockRelease(&set.mutex);
    });
}

} // namespace mssql_locks
