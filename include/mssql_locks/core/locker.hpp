// Takes locks for one session: intent locks from the top down, nothing that a lock above covers, and escalation.
//
// The Platform also provides usage_of(row or page), whose result is good until its next call, and
// count_escalation(database, hobt, succeeded). Neither may fail.
#pragma once

#include "mssql_locks/core/holdings.hpp"
#include "mssql_locks/core/index_usage.hpp"

#include <stdexcept>

namespace mssql_locks {

template <class Platform>
class Locker : public Holdings<Platform> {
    using Base = Holdings<Platform>;

public:
    Locker(Platform& platform, SharedState& shared, SessionId session, const LockerLimits& limits)
        : Base(platform, shared, session), limits_(limits) {}

    // After MustWait, the caller keeps `request` alive and calls resume() once granted, or else abandon(). Any other
    // failure, and an exception, leave everything as it was.
    Outcome acquire(const LockRequest& request, bool may_wait) {
        if (!may_wait && acquire_directly(request))
            return Outcome::Granted;
        if (this->table().is_guest())
            share_cover(request);
        return acquire_by_steps(request, may_wait);
    }

    // May answer MustWait again, for the next level down.
    Outcome resume(const LockRequest& request) {
        finish_wait();
        if (waiting_level_ == Level::Target)
            return conclude(request, request.mode, request.lifetime);
        return descend(request, static_cast<Level>(static_cast<int>(waiting_level_) + 1));
    }

    // Undoes a request that waits, if there is one.
    void abandon() {
        if (!is_waiting_)
            return;
        finish_wait();
        unwind();
    }

    // The level at which the last request that was not granted stopped.
    const Obstacle& obstacle() const { return obstacle_; }

    // Describes the last request that was granted.
    const Acquired& acquired() const { return acquired_; }

    // Whether the transaction keeps a table or partition lock that makes `mode` needless anywhere below it.
    bool is_covered(const LockPath& path, Mode mode) {
        const auto covers = [&](const ResourceId& above) {
            const HeldLock* lock = this->find(above, Owner::Transaction);
            return lock != nullptr && includes(lock->kept, cover_for(mode));
        };
        return covers(path.table_id()) || (path.partition != 0 && covers(path.partition_id()));
    }

protected:
    const LockerLimits& limits() const { return limits_; }

    void adopt(HeldLock& parent, Mode intent, HeldLock& child) {
        parent.intent = combine(parent.intent, intent);
        if (child.parent != &parent)
            change_parent(parent, child);
    }

    [[gnu::noinline]] void escalate_references(std::uint32_t threshold) {
        this->references().for_each_open([&](Reference<Platform>& reference) {
            for (std::size_t i = 0; i < reference.tallies_used; ++i) {
                if (reference.tallies[i].count < threshold)
                    continue;
                // Rows in mode NULL have no intent lock above them, nor has a partition that the table's lock covers.
                HeldLock* above = this->find(reference.tallies[i].target, Owner::Transaction);
                if (above != nullptr && above->shared.exists())
                    this->table().platform().count_escalation(reference.tallies[i].target.database,
                                                              reference.tallies[i].hobt, escalate(*above));
            }
        });
    }

private:
    enum class Level : std::uint8_t { Table, Partition, RowPage, Target };

    struct Step {
        HeldLock* lock;
        Mode mode;
        bool was_shared;
    };

    static constexpr std::size_t kMaxSteps = 4;

    // The usual request is for a new lock that has nothing above it, or for the next row of a page. All that the steps
    // would do above that row has been done for the last one. Changes nothing unless it succeeds.
    bool acquire_directly(const LockRequest& request) {
        const ResourceId& resource = request.path.resource;
        HeldLocks<Platform>& locks = this->locks_of(request.owner);
        HeldLock* page = request.path.table != 0 ? locks.bookmark() : nullptr;
        if (request.path.table != 0 ? page == nullptr || !repeats_last(request, *page)
                                    : guards_gap(request.mode) || may_hold_unchanged_row(request, false))
            return false;
        Reference<Platform>* reference = nullptr;
        if (request.lifetime == Lifetime::Pinned) {
            reference = this->references().find(request.reference);
            if (reference == nullptr || reference->pins.size() == reference->pins.capacity())
                return false;
        }
        GrantRef place{kNoSlot, kNoSlot, hash_of(resource)};
        this->table().prefetch_bucket(place.hash);
        if (!locks.has_spare() || this->shared_count() >= limits_.quota ||
            locks.find(resource, place.hash) != nullptr ||
            this->table().request(place, {resource, request.label, request.mode, request.mode, request.owner, false}) !=
                Outcome::Granted)
            return false;

        HeldLock& lock = locks.add(resource, place, request.owner, this->now());
        count_before_ = this->escalation_count();
        if (page != nullptr) {
            page->intent = combine(page->intent, page_intent_for(request.mode));
            lock.parent = page;
            ++page->children;
            count_for_escalation(lock);
            ++usage_->rows;
        }
        this->note_granted(lock, request.mode, true);
        acquired_.mode = request.mode;
        grant(lock, request.mode, request.lifetime, reference);
        return true;
    }

    bool repeats_last(const LockRequest& request, const HeldLock& page) const {
        const LockPath& path = request.path;
        return path.page == last_.path.page && path.resource.entity == last_.path.resource.entity &&
               path.resource.database == last_.path.resource.database && path.table == last_.path.table &&
               path.partition == last_.path.partition && path.may_escalate == last_.path.may_escalate &&
               is_row(path.resource.type) && request.mode == last_.mode && request.owner == last_.owner &&
               request.is_for_change == last_.is_for_change &&
               request.reference.opened_at == last_.reference.opened_at &&
               includes(page.mode, page_intent_for(request.mode));
    }

    // If a fellow member keeps a table or partition lock that covers the request, takes the same. That cannot wait and
    // blocks nobody anew, and the cover is then our own, whatever becomes of the fellow's.
    [[gnu::noinline]] void share_cover(const LockRequest& request) {
        const LockPath& path = request.path;
        if (!is_row_or_page(path.resource.type) || path.table == 0 || request.mode == Mode::Null ||
            is_covered(path, request.mode))
            return;
        const Mode cover = cover_for(request.mode);
        if (this->table().is_kept_by_space(path.table_id(), cover))
            acquire_by_steps({{path.table_id()}, cover}, false);
        else if (path.partition != 0 && this->table().is_kept_by_space(path.partition_id(), cover))
            acquire_by_steps({{path.partition_id(), path.table}, cover}, false);
    }

    [[gnu::flatten, gnu::noinline]] Outcome acquire_by_steps(const LockRequest& request, bool may_wait) {
        // Whatever this request changes above the rows, the next must come this way and find.
        this->locks_of(last_.owner).set_bookmark(nullptr);
        // The row's bucket is seldom in the cache, and can be on its way while the levels above are seen to.
        this->table().prefetch_bucket(hash_of(request.path.resource));
        may_wait_ = may_wait;
        prepare(request);
        step_count_ = 0;
        count_before_ = this->escalation_count();
        return descend(request, request.path.table != 0 && request.mode != Mode::Null ? Level::Table : Level::Target);
    }

    // Does all that can throw.
    void prepare(const LockRequest& request) {
        this->locks_of(request.owner).reserve(kMaxSteps);
        Reference<Platform>* reference = this->references().find(request.reference);
        if (request.lifetime == Lifetime::Pinned) {
            if (reference == nullptr)
                throw std::logic_error("a pin needs an open reference");
            if (reference->pins.size() == reference->pins.capacity())
                reference->pins.reserve(2 * reference->pins.size() + kMaxSteps);
        }
        const bool tallied = reference != nullptr && request.path.may_escalate && request.owner == Owner::Transaction &&
                             is_row_or_page(request.path.resource.type);
        tally_ = tallied ? &reference->tally_for(request.path, this->now()) : nullptr;
        if (guards_gap(request.mode))
            this->announce(index_topic(request.path.resource.database, request.path.resource.entity), request.owner);
        if (may_hold_unchanged_row(request, may_wait_))
            this->announce(unchanged_rows_topic(request.path.resource), request.owner);
    }

    // A writer that waits may have its row's lock already, or hold up readers from its place in the queue. And a
    // rollback to a savepoint undoes its change.
    bool may_hold_unchanged_row(const LockRequest& request, bool may_wait) {
        const ResourceId& resource = request.path.resource;
        if (request.is_for_change && is_row(resource.type))
            return may_wait || this->may_outlast_savepoint(resource);
        return blocks_row_readers(resource.type, request.mode) ||
               (request.is_for_change && may_wait && resource.type == ResourceType::Page);
    }

    Outcome descend(const LockRequest& request, Level level) {
        const LockPath& path = request.path;
        for (; level <= Level::Partition; level = static_cast<Level>(static_cast<int>(level) + 1)) {
            if (level == Level::Partition && path.partition == 0)
                continue;
            HeldLock& above = step_to(level == Level::Table ? path.table_id() : path.partition_id(), request.owner);
            if (includes(combine(above.kept, above.counted), cover_for(request.mode)))
                return conclude_covered(request, above);
            if (const Outcome outcome = raise(table_intent_for(request.mode), {}, level); outcome != Outcome::Granted)
                return outcome;
        }
        if (level == Level::RowPage && path.page != kNoPage) {
            step_to(path.page_id(), request.owner);
            if (const Outcome outcome = raise(page_intent_for(request.mode), {}, level); outcome != Outcome::Granted)
                return outcome;
        }
        step_to(path.resource, request.owner);
        const Outcome outcome = raise(request.mode, request.label, Level::Target);
        return outcome == Outcome::Granted ? conclude(request, request.mode, request.lifetime) : outcome;
    }

    // Finds or makes the private record for the next level down.
    HeldLock& step_to(const ResourceId& resource, Owner owner) {
        const std::uint32_t hash = hash_of(resource);
        HeldLock* lock = this->locks_of(owner).find(resource, hash);
        if (lock == nullptr) {
            this->table().prefetch_bucket(hash);
            lock = &this->locks_of(owner).add(resource, {kNoSlot, kNoSlot, hash}, owner, this->now());
            if (is_row_or_page(resource.type))
                count_for_escalation(*lock);
        }
        steps_[step_count_++] = {lock, Mode::Null, lock->shared.exists()};
        return *lock;
    }

    void count_for_escalation(HeldLock& lock) {
        lock.tally = tally_;
        if (tally_ != nullptr)
            ++tally_->count;
    }

    // Gets `mode` for the last step in the shared table, unless the owner has it.
    Outcome raise(Mode mode, std::string_view label, Level level) {
        steps_[step_count_ - 1].mode = mode;
        HeldLock& lock = *steps_[step_count_ - 1].lock;
        const bool is_new = !lock.shared.exists();
        const Mode target = combine(is_new ? lock.counted : lock.mode, mode);
        if (!is_new && target == lock.mode)
            return Outcome::Granted;

        const Outcome outcome =
            is_new && this->shared_count() >= limits_.quota
                ? Outcome::OverQuota
                : this->table().request(lock.shared, {lock.resource, label, mode, target, lock.owner, may_wait_});
        if (outcome == Outcome::Granted) {
            this->note_granted(lock, target, is_new);
            return outcome;
        }
        obstacle_ = {lock.resource, mode, target};
        if (outcome == Outcome::MustWait) {
            is_waiting_ = true;
            waiting_level_ = level;
        } else {
            unwind();
        }
        return outcome;
    }

    void finish_wait() {
        is_waiting_ = false;
        HeldLock& lock = *steps_[step_count_ - 1].lock;
        const bool is_new = !lock.shared.exists();
        if (this->table().finish_wait(lock.shared))
            this->note_granted(lock, this->table().self().wait.target, is_new);
    }

    // The steps have been given no reason to stay, so settling undoes them. Each is held back until its own turn.
    [[gnu::noinline]] void unwind() {
        for (std::size_t i = 0; i < step_count_; ++i)
            ++steps_[i].lock->children;
        while (step_count_ != 0) {
            HeldLock* lock = steps_[--step_count_].lock;
            // One that a lock above covered has a reason to stay, but not in the shared table.
            if (!steps_[step_count_].was_shared)
                this->give_up(*lock);
            --lock->children;
            this->settle(lock);
        }
    }

    [[gnu::noinline]] Outcome conclude_covered(const LockRequest& request, HeldLock& above) {
        const Mode cover = cover_for(request.mode);
        if (includes(above.kept, cover)) {
            unwind();
            acquired_ = {request.mode, kNoPin, true};
            return Outcome::Granted;
        }
        // The lock above was taken by hand and may be given back, so it has to be held for this request's sake too.
        if (request.lifetime != Lifetime::Counted)
            return conclude(request, cover, request.lifetime);
        steps_[step_count_ - 1].mode = cover;
        HeldLock& lock = step_to(request.path.resource, request.owner);
        if (lock.shared.exists() && !includes(lock.mode, request.mode))
            return conclude(request, lock.mode, request.lifetime);
        return conclude(request, request.mode, request.lifetime);
    }

    // Every step is granted: gives each its reason to stay.
    Outcome conclude(const LockRequest& request, Mode mode, Lifetime lifetime) {
        for (std::size_t i = 1; i < step_count_; ++i)
            adopt(*steps_[i - 1].lock, steps_[i - 1].mode, *steps_[i].lock);
        HeldLock& lock = *steps_[step_count_ - 1].lock;
        if (is_row_or_page(lock.resource.type))
            count_usage(lock);
        if (step_count_ > 2 && steps_[step_count_ - 2].lock->resource.type == ResourceType::Page) {
            last_ = request;
            this->locks_of(request.owner).set_bookmark(steps_[step_count_ - 2].lock);
        }
        acquired_.mode = lock.resource == request.path.resource
                             ? combine(combine(lock.mode, lock.counted), request.mode)
                             : request.mode;
        grant(lock, mode, lifetime,
              lifetime == Lifetime::Pinned ? this->references().find(request.reference) : nullptr);
        return Outcome::Granted;
    }

    // Of the last step, and of the page above it.
    void count_usage(const HeldLock& lock) {
        if (usage_ == nullptr || usage_->hobt != lock.resource.entity || usage_->database != lock.resource.database)
            usage_ = &this->table().platform().usage_of(lock.resource);
        if (!steps_[step_count_ - 1].was_shared)
            ++(is_row(lock.resource.type) ? usage_->rows : usage_->pages);
        if (step_count_ > 2 && !steps_[step_count_ - 2].was_shared &&
            steps_[step_count_ - 2].lock->resource.type == ResourceType::Page)
            ++usage_->pages;
    }

    // The reference is given for a pin, and only then.
    void grant(HeldLock& lock, Mode mode, Lifetime lifetime, Reference<Platform>* reference) {
        this->hold(lock, mode, lifetime);
        acquired_.is_covered = false;
        acquired_.pin = kNoPin;
        if (reference != nullptr) {
            acquired_.pin = this->now();
            reference->pins.push_back({acquired_.pin, &lock, mode});
        }
        if (this->escalation_count() > count_before_)
            consider_escalation();
    }

    // A key is named with another page once its row has moved, and with none while it has no row.
    [[gnu::noinline]] void change_parent(HeldLock& parent, HeldLock& child) {
        HeldLock* former = child.parent;
        if (former != nullptr && former->is_below(parent))
            return;
        child.parent = &parent;
        ++parent.children;
        if (former == nullptr)
            return;
        // The old version stays on its page, and a rollback would make it the row again.
        // It keeps no more than it was granted: the key may have got its mode while it was named with no page.
        if (former->resource.type == ResourceType::Page && child.kept != Mode::Null) {
            const Mode wanted = page_intent_for(child.kept);
            this->hold(*former, includes(former->intent, wanted) ? wanted : former->intent, Lifetime::Kept);
        }
        --former->children;
        this->settle(former);
    }

    // Every threshold is a multiple of one of two steps, so most counts need only be compared with the next multiple.
    void consider_escalation() {
        if (count_before_ < quiet_from_ || this->escalation_count() >= quiet_until_ ||
            limits_.escalation_interval != quiet_interval_)
            escalate_if_due();
    }

    [[gnu::noinline]] void escalate_if_due() {
        const IndexPool& pool = this->table().shared().slot_pool;
        const std::uint32_t interval = limits_.escalation_interval;
        // Under pressure a reference qualifies sooner, but a small one would free nothing worth the table lock.
        const std::uint32_t pressed_threshold = std::min(interval, std::max(pool.capacity() / 16, 1U));
        const std::uint32_t count = this->escalation_count();
        quiet_interval_ = interval;
        quiet_from_ = count - std::min(count % interval, count % pressed_threshold);
        quiet_until_ = count + std::min(interval - count % interval, pressed_threshold - count % pressed_threshold);
        const auto crossed = [&](std::uint32_t step) { return count % step < count - count_before_; };
        if (crossed(interval))
            escalate_references(limits_.escalation_threshold);
        if (pool.available() <= pool.capacity() / 5 * 3 && crossed(pressed_threshold))
            escalate_references(pressed_threshold);
    }

    // Never waits, and says whether it has succeeded.
    bool escalate(HeldLock& above) {
        const Mode mode = strength_of(above.mode) <= Strength::Shared ? Mode::S : Mode::X;
        const Mode target = combine(above.mode, mode);
        if (this->table().request(above.shared, {above.resource, {}, mode, target, above.owner, false}) !=
            Outcome::Granted)
            return false;
        this->locks_of(Owner::Transaction).set_bookmark(nullptr);
        above.mode = target;
        above.outlives_savepoint = true;
        this->hold(above, mode, Lifetime::Kept);
        this->table().self().escalations.increment();
        this->table().platform().observe(LockEvent::Escalation, above, target);

        const auto is_replaced = [&](const HeldLock& lock) {
            return lock.is_below(above) && includes(mode, cover_for(lock.mode));
        };
        this->references().for_each_open([&](Reference<Platform>& reference) {
            reference.pins.erase(std::remove_if(reference.pins.begin(), reference.pins.end(),
                                                [&](const Pin& pin) { return is_replaced(*pin.lock); }),
                                 reference.pins.end());
        });
        this->revise_since(0, [&](HeldLock& lock) {
            if (is_replaced(lock))
                Base::forget_holds(lock);
        });
        return true;
    }

    const LockerLimits& limits_;
    std::array<Step, kMaxSteps> steps_{};
    std::size_t step_count_ = 0;
    Tally* tally_ = nullptr;
    IndexUsage* usage_ = nullptr; // of the last row or page that was granted, and so of any bookmark
    LockRequest last_;            // the one that set its owner's bookmark, at the page above its row
    std::uint32_t count_before_ = 0;
    std::uint32_t quiet_from_ = 0;
    std::uint32_t quiet_until_ = 0;
    std::uint32_t quiet_interval_ = 0;
    bool may_wait_ = false;
    bool is_waiting_ = false;
    Level waiting_level_ = Level::Table;
    Acquired acquired_;
    Obstacle obstacle_;
};

} // namespace mssql_locks
