#include "mssql_locks/monitor/deadlock_history.hpp"

#include "mssql_locks/backend/encodings.hpp"

namespace mssql_locks {

namespace {

constexpr std::size_t kRingBytes = std::size_t{256} * 1024;
constexpr std::size_t kLongestText = 4096;

// A record is this, then each party followed by its texts, each of which ends in a zero.
struct RecordHeader {
    std::size_t bytes;
    TimestampTz occurred_at;
    int encoding;
    std::uint32_t length;
};

// Positions only ever rise; their remainders are the offsets. Guarded by kHistoryLatch.
struct Ring {
    std::uint64_t oldest;
    std::uint64_t end;
    std::array<char, kRingBytes> bytes;

    void read(std::uint64_t position, void* target, std::size_t count) const {
        const std::size_t first = std::min(count, kRingBytes - position % kRingBytes);
        memcpy(target, &bytes[position % kRingBytes], first);
        memcpy(static_cast<char*>(target) + first, bytes.data(), count - first);
    }

    void append(const char* record, std::size_t count) {
        while (end + count - oldest > kRingBytes) {
            RecordHeader displaced{};
            read(oldest, &displaced, sizeof(displaced));
            oldest += displaced.bytes;
        }
        const std::size_t first = std::min(count, kRingBytes - end % kRingBytes);
        memcpy(&bytes[end % kRingBytes], record, first);
        memcpy(bytes.data(), record + first, count - first);
        end += count;
    }
};

using Rings = std::array<Ring, 2>;
Rings* rings = nullptr;

std::size_t region_size() {
    return sizeof(Rings);
}

void attach_region(void* memory, bool is_new) {
    rings = static_cast<Rings*>(memory);
    for (std::size_t i = 0; is_new && i < rings->size(); ++i)
        (*rings)[i].oldest = (*rings)[i].end = 0;
}

Ring* ring_of(History history) {
    require_preload();
    return &(*rings)[static_cast<std::size_t>(history)];
}

template <class Value>
void put(StringInfo out, const Value& value) {
    static_assert(std::is_trivially_copyable_v<Value>);
    appendBinaryStringInfo(out, reinterpret_cast<const char*>(&value), sizeof(value));
}

template <class Value>
Value take(const char*& next) {
    Value value{};
    memcpy(&value, next, sizeof(value));
    next += sizeof(value);
    return value;
}

// The texts stay where they are.
Deadlock parse_record(const char*& next) {
    const char* start = next;
    const auto header = take<RecordHeader>(next);
    Deadlock deadlock{header.occurred_at, header.encoding, header.length, {}};
    while (next < start + header.bytes) {
        deadlock.parties.push_back(take<DeadlockParty>(next)).for_each_text([&](const char*& text) {
            text = next;
            next += strlen(text) + 1;
        });
    }
    return deadlock;
}

} // namespace

const SharedRegion kHistoryRegion{"mssql_locks reports", region_size, attach_region};

void record_report(History history, const Deadlock& report) {
    Ring* ring = ring_of(history);
    RecordHeader header{0, report.occurred_at, report.encoding, report.length};
    StringInfoData record;
    initStringInfo(&record);
    put(&record, header);
    for (DeadlockParty party : report.parties) {
        const int before = record.len;
        put(&record, party);
        party.for_each_text([&](const char* text) {
            const std::string_view kept = clip_text(text, report.encoding, kLongestText);
            appendBinaryStringInfo(&record, kept.data(), static_cast<int>(kept.size()));
            appendStringInfoChar(&record, '\0');
        });
        if (static_cast<std::size_t>(record.len) > kRingBytes) {
            record.len = before;
            break;
        }
    }
    header.bytes = record.len;
    memcpy(record.data, &header, sizeof(header));

    PostgresPlatform::latch(kHistoryLatch);
    ring->append(record.data, header.bytes);
    PostgresPlatform::unlatch(kHistoryLatch);
    pfree(record.data);
}

ContextArray<Deadlock> recorded_reports(History history) {
    const Ring* ring = ring_of(history);
    char* copy = static_cast<char*>(palloc(kRingBytes));
    PostgresPlatform::latch(kHistoryLatch);
    const std::size_t count = ring->end - ring->oldest;
    ring->read(ring->oldest, copy, count);
    PostgresPlatform::unlatch(kHistoryLatch);

    ContextArray<Deadlock> deadlocks;
    for (const char* next = copy; next < copy + count;)
        deadlocks.push_back(parse_record(next));
    return deadlocks;
}

void clear_reports(History history) {
    Ring* ring = ring_of(history);
    PostgresPlatform::latch(kHistoryLatch);
    ring->oldest = ring->end;
    PostgresPlatform::unlatch(kHistoryLatch);
}

} // namespace mssql_locks
