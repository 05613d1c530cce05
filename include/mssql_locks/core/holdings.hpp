// What a session holds, and every way in which a hold ends. Nothing that ends a hold can throw or needs a free slot.
//
// Beyond what LockTable needs, the Platform provides observe(event, lock, mode), which must not fail.
#pragma once

#include "mssql_locks/core/gap_watch.hpp"
#include "mssql_locks/core/request.hpp"

namespace mssql_locks {

template <class Platform>
class Holdings {
public:
    Holdings(Platform& platform, SharedState& shared, SessionId session)
        : table_(platform, shared, session), transaction_gaps_(shared), session_gaps_(shared) {}

    LockTable<Platform>& table() { return table_; }

    // What to pass to roll_back_to() later.
    Moment now() { return ++clock_; }

    // The innermost that the transaction may yet roll back to, or 0.
    void set_savepoint(Moment savepoint) { savepoint_ = savepoint; }

    HeldLock* find(const ResourceId& resource, Owner owner) {
        return locks_of(owner).find(resource, hash_of(resource));
    }
    void prefetch(std::uint32_t hash) {
        table_.prefetch_bucket(hash);
        locks_of(Owner::Transaction).prefetch(hash);
    }
    bool holds_any(Owner owner) { return !locks_of(owner).empty(); }
    std::uint32_t shared_count() const { return shared_count_; }

    // Announcements outlast the locks that they are about: to the end of the transaction, or of the session.
    void announce(GapTopic topic, Owner owner) {
        (owner == Owner::Transaction ? transaction_gaps_ : session_gaps_).announce(topic);
    }

    bool is_announced_by_others(GapTopic topic) const { return transaction_gaps_.is_announced_by_others(topic); }

    ReferenceId open_reference() { return references_.open(now()); }
    bool is_open(ReferenceId id) { return references_.find(id) != nullptr; }

    void close_reference(ReferenceId id) {
        if (Reference<Platform>* reference = references_.find(id))
            close(*reference);
    }

    void unpin(ReferenceId reference, PinId pin) {
        end_pin(reference, pin, [](HeldLock&, Mode) {});
    }

    // Turns a pin into a longer hold.
    void prolong(ReferenceId reference, PinId pin, Lifetime lifetime) {
        end_pin(reference, pin, [this, lifetime](HeldLock& lock, Mode mode) {
            // A pin that a table lock stood in for cannot be given back under its own name.
            hold(lock, mode, is_row_or_page(lock.resource.type) ? lifetime : Lifetime::Kept);
        });
    }

    // Gives back one counted reference; false if there is none.
    bool release(const ResourceId& resource, Owner owner) {
        HeldLock* lock = find(resource, owner);
        if (lock == nullptr || lock->references == 0)
            return false;
        if (--lock->references == 0)
            lock->counted = Mode::Null;
        publish(*lock);
        settle(lock);
        return true;
    }

    // Frees the transaction's locks that were first taken after `savepoint`. One that is still pinned belongs to an
    // older cursor, which goes on relying on it.
    void roll_back_to(Moment savepoint) {
        close_references_since(savepoint);
        revise_since(savepoint, [](HeldLock& lock) {
            if (lock.pins == 0 && !lock.outlives_savepoint)
                forget_holds(lock);
        });
    }

    void end_transaction() {
        close_references_since(0);
        release_all(Owner::Transaction);
        transaction_gaps_.withdraw_all();
        savepoint_ = 0;
    }

    // Frees what outlives transactions. There must be no open reference with a pin of those owners.
    void release_session_locks() {
        for (const Owner owner : {Owner::Cursor, Owner::Session, Owner::ExclusiveWorkspace, Owner::SharedWorkspace})
            release_all(owner);
        session_gaps_.withdraw_all();
    }

protected:
    HeldLocks<Platform>& locks_of(Owner owner) { return locks_[static_cast<std::size_t>(owner)]; }

    static bool counts_for_escalation(const HeldLock& lock) {
        return lock.owner == Owner::Transaction &&
               (is_row_or_page(lock.resource.type) || lock.resource.type == ResourceType::Object);
    }

    static void forget_holds(HeldLock& lock) {
        lock.kept = lock.counted = lock.pinned = Mode::Null;
        lock.references = lock.pins = 0;
    }

    void hold(HeldLock& lock, Mode mode, Lifetime lifetime) {
        if (lifetime == Lifetime::Pinned) {
            lock.pinned = combine(lock.pinned, mode);
            ++lock.pins;
            return;
        }
        if (lifetime == Lifetime::Counted) {
            lock.counted = combine(lock.counted, mode);
            lock.references += lock.references < ~std::uint32_t{0} ? 1 : 0;
        } else {
            lock.kept = combine(lock.kept, mode);
            if (lock.shared.exists())
                table_.shared().slots[lock.shared.grant].grant.kept.store(lock.kept, std::memory_order_relaxed);
        }
        // The locks above last as long. If one is marked, so are the rest.
        for (HeldLock* at = &lock; at != nullptr && (at == &lock || !at->shown_lasting); at = at->parent) {
            at->shown_lasting = at->owner == Owner::Transaction && at->resource.type != ResourceType::Application;
            publish(*at);
        }
    }

    // Brings a lock, and then those above it, down to what is still needed.
    void settle(HeldLock* lock) {
        while (lock != nullptr) {
            if (lock->children == 0)
                lock->intent = Mode::Null;
            if (lock->is_needed()) {
                weaken_to_need(*lock);
                return;
            }
            HeldLock* parent = lock->parent;
            give_up(*lock);
            if (lock->tally != nullptr && lock->taken_at > lock->tally->since)
                --lock->tally->count;
            locks_of(lock->owner).remove(*lock);
            if (parent == nullptr || --parent->children != 0)
                return;
            lock = parent;
        }
    }

    // Calls revise(lock) on the transaction's locks taken after `moment`, newest first, and settles each.
    template <class Revise>
    void revise_since(Moment moment, Revise revise) {
        auto& list = locks_of(Owner::Transaction).in_order();
        HeldLock* lock = list.empty() ? nullptr : &list.back();
        while (lock != nullptr && lock->taken_at > moment) {
            HeldLock* older = lock == &list.front() ? nullptr : &*std::prev(list.iterator_to(*lock));
            // Settling frees parents too, so our next stop is held as if by one more child.
            if (older != nullptr)
                ++older->children;
            revise(*lock);
            settle(lock);
            if (older != nullptr)
                --older->children;
            lock = older;
        }
        settle(lock);
    }

    void note_granted(HeldLock& lock, Mode mode, bool is_new) {
        lock.mode = mode;
        if (is_new) {
            ++shared_count_;
            escalation_count_ += counts_for_escalation(lock) ? 1 : 0;
        }
        table_.platform().observe(LockEvent::Acquired, lock, mode);
    }

    void give_up(HeldLock& lock, bool in_batch = false) {
        if (!lock.shared.exists())
            return;
        table_.platform().observe(LockEvent::Released, lock, lock.mode);
        if (in_batch)
            table_.release_soon(lock.shared);
        else
            table_.release(lock.shared);
        note_gone(lock);
    }

    void note_gone(HeldLock& lock) {
        lock.shared.grant = kNoSlot;
        lock.mode = Mode::Null;
        --shared_count_;
        escalation_count_ -= counts_for_escalation(lock) ? 1 : 0;
    }

    // Whether roll_back_to() might leave the lock in a mode that it is given now.
    bool may_outlast_savepoint(const ResourceId& resource) {
        if (savepoint_ == 0)
            return false;
        const HeldLock* lock = find(resource, Owner::Transaction);
        bool is_older = lock != nullptr && lock->taken_at < savepoint_;
        references_.for_each_open(
            [&](const Reference<Platform>& reference) { is_older |= reference.opened_at < savepoint_; });
        return is_older;
    }

    void close_references_since(Moment moment) {
        references_.for_each_open([&](Reference<Platform>& reference) {
            if (reference.opened_at > moment)
                close(reference);
        });
    }

    GapAnnouncements<Platform>& transaction_gaps() { return transaction_gaps_; }
    References<Platform>& references() { return references_; }
    std::uint32_t escalation_count() const { return escalation_count_; }

private:
    void weaken_to_need(HeldLock& lock) {
        const Mode needed = lock.needed_mode();
        if (needed != lock.mode && lock.shared.exists())
            weaken(lock, needed);
    }

    [[gnu::noinline]] void weaken(HeldLock& lock, Mode needed) {
        table_.platform().observe(LockEvent::Released, lock, lock.mode);
        table_.weaken(lock.shared, needed);
        lock.mode = needed;
    }

    void publish(const HeldLock& lock) {
        constexpr std::uint32_t kLargestShown = 0x7FFF;
        if (!lock.shared.exists())
            return;
        Grant& grant = table_.shared().slots[lock.shared.grant].grant;
        grant.references.store(static_cast<std::uint16_t>(std::clamp(lock.references, 1U, kLargestShown)),
                               std::memory_order_relaxed);
        grant.lasting.store(lock.shown_lasting, std::memory_order_relaxed);
    }

    // In batches, a table's lock may go before its rows'. Their owner has ended, so they guard nothing any more.
    [[gnu::flatten]] void release_all(Owner owner) {
        const bool in_batches = locks_of(owner).size() >= kPartitionCount;
        locks_of(owner).clear([this, in_batches](HeldLock& lock) { give_up(lock, in_batches); });
        if (in_batches)
            table_.flush_releases();
    }

    void drop_pin(HeldLock& lock) {
        if (--lock.pins == 0)
            lock.pinned = Mode::Null;
        settle(&lock);
    }

    template <class BeforeDrop>
    void end_pin(ReferenceId id, PinId pin_id, BeforeDrop before_drop) {
        Reference<Platform>* reference = pin_id == kNoPin ? nullptr : references_.find(id);
        Pin* pin = reference == nullptr ? nullptr : reference->find_pin(pin_id);
        if (pin == nullptr)
            return;
        HeldLock& lock = *pin->lock;
        before_drop(lock, pin->mode);
        reference->erase(pin);
        drop_pin(lock);
    }

    void close(Reference<Platform>& reference) {
        for (; !reference.pins.empty(); reference.pins.pop_back())
            drop_pin(*reference.pins.back().lock);
        references_.close(reference);
    }

    LockTable<Platform> table_;
    std::array<HeldLocks<Platform>, kOwnerCount> locks_;
    References<Platform> references_;
    GapAnnouncements<Platform> transaction_gaps_;
    GapAnnouncements<Platform> session_gaps_;
    Moment clock_ = 0;
    Moment savepoint_ = 0;
    std::uint32_t shared_count_ = 0;     // against the quota
    std::uint32_t escalation_count_ = 0; // the transaction's row, page and table locks
};

} // namespace mssql_locks
