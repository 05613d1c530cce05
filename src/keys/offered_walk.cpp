#include "mssql_locks/keys/offered_walk.hpp"

namespace mssql_locks {

OfferedWalk::OfferedWalk(RowLocker& rows, const DistanceOrder& order)
    : rows_(rows), order_(order), home_(CurrentMemoryContext),
      early_(pairingheap_allocate(
          [](const pairingheap_node* a, const pairingheap_node* b, void* walk) {
              return static_cast<OfferedWalk*>(walk)->order_.compare(reinterpret_cast<const Early*>(b)->distance,
                                                                     reinterpret_cast<const Early*>(a)->distance);
          },
          this)),
      horizon_(order.allocate()), last_(order.allocate()), current_(order.allocate()), returned_rows_(rows.reader()) {}

void OfferedWalk::start(IndexScanDesc scan, ScanDirection direction) {
    scan_ = nullptr;
    for (Version unwanted; take_early(unwanted);)
        continue;
    scan_ = scan;
    direction_ = direction;
    has_horizon_ = false;
    returned_.clear();
    returned_rows_.clear();
    rows_known_after_ = InvalidTransactionId;
}

// False if the index has offered nothing that matters this time.
bool OfferedWalk::take_offer(Version& version) {
    const ItemPointerData* tid = index_getnext_tid(scan_, direction_);
    if (tid == nullptr) {
        scan_ = nullptr;
        return false;
    }
    bool is_dead = false;
    const bool exists = rows_.reader().read_entry(*tid, version, is_dead);
    scan_->kill_prior_tuple = is_dead && !scan_->xactStartedInRecovery;
    if (!exists || (!version.in_snapshot && version.is_own()))
        return false;
    is_exact_ = !scan_->xs_recheck && version.in_snapshot;
    // Only a version in the snapshot is sure to be the one that the entry was made for.
    if (order_.is_empty() || (!scan_->xs_recheckorderby && !version.in_snapshot))
        return true;
    has_horizon_ = true;
    if (scan_->xs_recheckorderby) {
        order_.copy({scan_->xs_orderbyvals, scan_->xs_orderbynulls}, horizon_);
    } else {
        rows_.reader().store(rows_.slot());
        order_.measure(horizon_);
    }
    return true;
}

bool OfferedWalk::take_early(Version& version) {
    if (pairingheap_is_empty(early_))
        return false;
    auto* nearest = reinterpret_cast<Early*>(pairingheap_first(early_));
    if (scan_ != nullptr && (!has_horizon_ || order_.compare(nearest->distance, horizon_) > 0))
        return false;
    pairingheap_remove_first(early_);
    version = nearest->version;
    order_.free(nearest->distance);
    pfree(nearest);
    return true;
}

void OfferedWalk::put_off(const Version& version) {
    auto* early = static_cast<Early*>(MemoryContextAlloc(home_, sizeof(Early)));
    *early = {{}, version, order_.allocate()};
    order_.copy(current_, early->distance);
    pairingheap_add(early_, &early->node);
}

// A row that was returned may have been updated since, and be offered again.
bool OfferedWalk::was_returned(const Version& version) {
    if (version.created != Actor::Committed || version.creator != rows_known_after_) {
        VersionReader& reader = rows_.reader();
        returned_.for_each([&](Version row) {
            CHECK_FOR_INTERRUPTS();
            if (!reader.is_all_visible(ItemPointerGetBlockNumber(&row.tid)) && reader.reread(row) &&
                ItemPointerIsValid(&row.successor))
                returned_rows_.add(row);
        });
        rows_known_after_ = version.created == Actor::Committed ? version.creator : InvalidTransactionId;
    }
    return returned_rows_.has_row_of(version);
}

// Puts the row off if a nearer one may yet come.
bool OfferedWalk::is_in_turn(const Version& current) {
    order_.measure(current_);
    const bool is_early = (scan_ != nullptr && (!has_horizon_ || order_.compare(current_, horizon_) > 0)) ||
                          (!pairingheap_is_empty(early_) &&
                           order_.compare(current_, reinterpret_cast<Early*>(pairingheap_first(early_))->distance) > 0);
    if (is_early) {
        put_off(current);
        return false;
    }
    if (!current.in_snapshot && !returned_.is_empty() && order_.compare(current_, last_) < 0)
        return false;
    std::swap(last_, current_);
    return true;
}

bool OfferedWalk::next() {
    VersionReader& reader = rows_.reader();
    while (scan_ != nullptr || !pairingheap_is_empty(early_)) {
        CHECK_FOR_INTERRUPTS();
        Version version;
        is_exact_ = false;
        if (!(take_early(version) ? reader.reread(version) : take_offer(version)))
            continue;
        if (rows_.resolve(version, nullptr) == Resolution::Row) {
            const ItemPointerData found = rows_.slot()->tts_tid;
            const bool is_same = ItemPointerEquals(&version.tid, &rows_.slot()->tts_tid);
            is_exact_ = is_exact_ && is_same;
            if ((is_same || reader.read(found, version)) && (version.in_snapshot || !was_returned(version)) &&
                (order_.is_empty() || is_in_turn(version))) {
                returned_.add(version);
                if (!version.in_snapshot)
                    returned_rows_.add(version);
                pgstat_count_heap_fetch(reader.table());
                return true;
            }
        }
        rows_.pins().reject();
    }
    return false;
}

} // namespace mssql_locks
