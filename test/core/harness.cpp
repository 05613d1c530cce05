#include "harness.hpp"

#include <gtest/gtest.h>

#include <fstream>
#include <map>
#include <numeric>
#include <sstream>
#include <thread>

namespace mssql_locks {

std::ostream& operator<<(std::ostream& out, Mode mode) {
    return out << mode_name(mode);
}

std::ostream& operator<<(std::ostream& out, Outcome outcome) {
    return out << std::array{"Granted", "MustWait", "Refused", "TableFull", "OverQuota"}[static_cast<int>(outcome)];
}

std::ostream& operator<<(std::ostream& out, WaitState state) {
    return out << std::array{"Idle", "Waiting", "Granted", "Victim"}[static_cast<int>(state)];
}

} // namespace mssql_locks

namespace mssql_locks::test {

namespace {

std::vector<PublishedMode> read_published_modes() {
    std::vector<PublishedMode> modes;
    std::ifstream file("test/compatibility.txt");
    for (std::string line; std::getline(file, line);) {
        std::istringstream words(line);
        PublishedMode row{static_cast<Mode>(modes.size()), {}, {}};
        words >> row.name;
        for (char cell = 0; words >> cell;)
            row.cells += cell;
        if (row.name != "#")
            modes.push_back(row);
    }
    if (modes.size() != kModeCount)
        throw std::runtime_error("cannot read test/compatibility.txt; run the tests from the project's top folder");
    return modes;
}

void expect_full(IndexPool& pool) {
    std::vector<SlotIndex> found(pool.available());
    pool.take(found.data(), found.size());
    pool.give(found.data(), found.size());
    std::sort(found.begin(), found.end());
    std::vector<SlotIndex> all(pool.capacity());
    std::iota(all.begin(), all.end(), 1);
    EXPECT_EQ(found, all);
}

Outcome search_if_waiting(Session& session, Outcome outcome) {
    if (outcome == Outcome::MustWait)
        session.detector.check_new_wait();
    return outcome;
}

} // namespace

const std::vector<PublishedMode>& published_modes() {
    static const std::vector<PublishedMode> modes = read_published_modes();
    return modes;
}

char published_cell(Mode held, Mode requested) {
    return published_modes()[static_cast<std::size_t>(held)].cells.at(static_cast<std::size_t>(requested));
}

std::vector<Mode> modes_legal_on(ResourceType type) {
    std::vector<Mode> modes;
    for (const PublishedMode& row : published_modes()) {
        if (is_legal_on(type, row.mode))
            modes.push_back(row.mode);
    }
    return modes;
}

unsigned run_length(unsigned brief, unsigned full) {
    return std::getenv("MSSQL_LOCKS_SOAK") != nullptr ? full : brief;
}

LockPath table(std::uint32_t oid) {
    return {{oid, 0, kDatabase, ResourceType::Object}};
}

LockPath page(std::uint32_t number, std::uint32_t oid) {
    return {{make_hobt_id(oid, kClusteredStructure), number, kDatabase, ResourceType::Page}, oid, kNoPage, 0, true};
}

LockPath key(std::uint64_t hash, std::uint32_t page, std::uint32_t oid) {
    return {{make_hobt_id(oid, kClusteredStructure), hash, kDatabase, ResourceType::Key}, oid, page, 0, true};
}

LockPath partition(std::uint32_t oid) {
    return {{make_hobt_id(oid, kClusteredStructure), 0, kDatabase, ResourceType::Hobt}, kTable};
}

LockPath key_in_partition(std::uint32_t oid, std::uint64_t hash, std::uint32_t page) {
    return {key(hash, page, oid).resource, kTable, page, partition(oid).resource.entity, true};
}

LockPath application(std::uint64_t name) {
    return {{0, name, kDatabase, ResourceType::Application}};
}

void Platform::latch(unsigned number) {
    if (!held_.empty() && held_.back() >= number)
        FAIL() << "latch " << number << " is taken under latch " << held_.back();
    while (world_.latches[number].exchange(true, std::memory_order_acquire))
        std::this_thread::yield();
    held_.push_back(number);
}

void Platform::unlatch(unsigned number) {
    if (held_.empty() || held_.back() != number)
        FAIL() << "latch " << number << " is not the last one taken";
    held_.pop_back();
    world_.latches[number].store(false, std::memory_order_release);
}

void Platform::wake(SessionId session) {
    EXPECT_TRUE(held_.empty()) << "a session is woken under a latch";
    world_[session].alarm.ring();
}

void Alarm::ring() {
    const std::lock_guard guard(mutex_);
    is_set_ = true;
    changed_.notify_one();
}

bool Alarm::take(std::chrono::microseconds patience) {
    std::unique_lock guard(mutex_);
    if (patience.count() > 0)
        changed_.wait_for(guard, patience, [this] { return is_set_; });
    return std::exchange(is_set_, false);
}

Session::Session(World& world, SessionId session)
    : id(session), platform(world), locker(platform, world.shared, session, limits), detector(locker.table()),
      gaps(world.shared, session), reference(locker.open_reference()) {}

Outcome Session::ask(const LockRequest& wanted, bool may_wait) {
    request = wanted;
    return search_if_waiting(*this, locker.acquire(request, may_wait));
}

Outcome Session::resume() {
    if (state() != WaitState::Granted)
        throw std::logic_error("the session has not been granted its lock");
    return search_if_waiting(*this, locker.resume(request));
}

Outcome Session::lock(const LockPath& path, Mode mode, Owner owner) {
    return ask({path, mode, Lifetime::Counted, reference, owner});
}

Outcome Session::keep(const LockPath& path, Mode mode) {
    return ask({path, mode, Lifetime::Kept, reference});
}

PinId Session::pin(const LockPath& path, Mode mode) {
    EXPECT_EQ(ask({path, mode, Lifetime::Pinned, reference}), Outcome::Granted);
    return locker.acquired().pin;
}

bool Session::try_lock(const LockPath& path, Mode mode) {
    return ask({path, mode, Lifetime::Counted, reference}, false) == Outcome::Granted;
}

bool Session::release(const LockPath& path, Owner owner) {
    return locker.release(path.resource, owner);
}

void Session::next_statement() {
    locker.close_reference(reference);
    reference = locker.open_reference();
}

void Session::leave() {
    locker.abandon();
    locker.end_transaction();
    locker.release_session_locks();
    locker.table().move_to(id);
    locker.end_space();
    locker.table().return_cached_slots();
}

World::World(std::uint32_t max_locks, SessionId session_count)
    : memory_(SharedState::size_for(max_locks, session_count) / sizeof(Slot)),
      shared(*SharedState::create(memory_.data(), max_locks, session_count)) {
    for (SessionId id = 0; id < session_count; ++id)
        sessions.emplace_back(*this, id);
}

std::vector<LockRecord> World::records() {
    Platform platform(*this);
    std::vector<LockRecord> all;
    std::vector<LockRecord> room;
    for (std::uint32_t bucket = 0; bucket < shared.bucket_count;) {
        ListingBuffer buffer{room.data(), room.size()};
        const std::uint32_t next = list_buckets(platform, shared, bucket, buffer);
        if (buffer.record_count > room.size()) {
            room.resize(buffer.record_count);
            continue;
        }
        all.insert(all.end(), buffer.records, buffer.records + buffer.record_count);
        bucket = next;
    }
    return all;
}

std::string World::locks_of(const Session& session) {
    std::map<std::tuple<int, RequestStatus, std::string>, int> counts;
    for (const LockRecord& record : records()) {
        const ResourceType type = record.resource.type;
        const int depth = is_row(type) ? 3 : type == ResourceType::Page ? 2 : type == ResourceType::Hobt ? 1 : 0;
        if (record.space == session.id)
            ++counts[{depth, record.status, std::string(resource_type_name(type)) + " " + mode_name(record.mode)}];
    }
    std::string text;
    for (const auto& [row, count] : counts) {
        text += (text.empty() ? "" : "; ") + std::get<std::string>(row);
        text += std::array{"", " CONVERT", " WAIT"}[static_cast<int>(std::get<RequestStatus>(row))];
        text += count > 1 ? " x" + std::to_string(count) : "";
    }
    return text;
}

std::string World::label_of(const LockPath& path) {
    Label label{};
    sessions.front().locker.table().inspect(path.resource, false, [&](const LockQueue& queue) {
        shared.copy_label(queue.head(), label);
        return true;
    });
    return std::string(label.view());
}

TableStatistics World::statistics() {
    Platform platform(*this);
    return read_statistics(platform, shared);
}

std::uint64_t World::slots_used() {
    const TableStatistics total = statistics();
    return total.slots_total - total.slots_free;
}

void World::expect_clean_end() {
    for (Session& session : sessions)
        session.leave();
    EXPECT_EQ(records().size(), 0U);
    expect_full(shared.slot_pool);
    expect_full(shared.label_pool);
    EXPECT_EQ(std::count(shared.gaps.guards.begin(), shared.gaps.guards.end(), 0U), GapCounters::kGuardCount);
}

} // namespace mssql_locks::test
