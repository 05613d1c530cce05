#include "mssql_locks/planner/exposure.hpp"

#include "mssql_locks/scans/locking_scan.hpp"

namespace mssql_locks {

namespace {

// Null for a path that has none, or whose input has been planned by itself.
const Path* only_input_of(const Path* path) {
    switch (nodeTag(path)) {
    case T_MaterialPath:
        return castNode(MaterialPath, path)->subpath;
    case T_MemoizePath:
        return castNode(MemoizePath, path)->subpath;
    case T_UniquePath:
        return castNode(UniquePath, path)->subpath;
    case T_GatherPath:
        return castNode(GatherPath, path)->subpath;
    case T_GatherMergePath:
        return castNode(GatherMergePath, path)->subpath;
    case T_ProjectionPath:
        return castNode(ProjectionPath, path)->subpath;
    case T_SortPath:
    case T_IncrementalSortPath:
        return reinterpret_cast<const SortPath*>(path)->subpath;
    default:
        return nullptr;
    }
}

} // namespace

uint32 marks_of(const Path* path) {
    if (IsA(path, CustomPath)) {
        const auto* custom = castNode(CustomPath, path);
        return strcmp(custom->methods->CustomName, kLockingScanMethods.CustomName) == 0 ? custom->flags : 0;
    }
    if (const Path* input = only_input_of(path))
        return marks_of(input);
    const List* parts = IsA(path, AppendPath)        ? castNode(AppendPath, path)->subpaths
                        : IsA(path, MergeAppendPath) ? castNode(MergeAppendPath, path)->subpaths
                                                     : NIL;
    uint32 marks = 0;
    ListCell* cell = nullptr;
    foreach (cell, parts)
        marks |= marks_of(static_cast<const Path*>(lfirst(cell)));
    return marks;
}

Exposure exposure_of(const Path* path) {
    if (const Path* input = only_input_of(path))
        return exposure_of(input);
    if (IsA(path, NestPath) || IsA(path, MergePath) || IsA(path, HashPath)) {
        const auto* join = reinterpret_cast<const JoinPath*>(path);
        return exposure_of(join->outerjoinpath) + exposure_of(join->innerjoinpath);
    }
    const uint32 marks = marks_of(path);
    return {(marks & kMissesHint) != 0 ? 1 : 0, (marks & kScansTable) != 0 ? 1 : 0,
            (marks & kSeeksWidely) != 0 ? 1 : 0};
}

} // namespace mssql_locks
