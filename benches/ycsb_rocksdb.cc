// RocksDB under the operations that src/ycsb.rs draws, which also describes them. It loads its rows, and then
// answers each line of standard input, a file of operations and a time, with the operations a second.

#include <rocksdb/db.h>
#include <rocksdb/filter_policy.h>
#include <rocksdb/table.h>

#include <atomic>
#include <chrono>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <random>
#include <thread>

namespace {

using Clock = std::chrono::steady_clock;
constexpr size_t kFields = 10, kFieldBytes = 100, kThreads = 16;

enum Kind : uint8_t { kRead, kUpdate, kInsert, kScan, kReadModifyWrite, kReadLatest };

struct Operation {
    uint64_t number;
    uint8_t kind, field, length, unused[5];
};

void Check(const rocksdb::Status& status) {
    if (status.ok()) return;
    std::cerr << status.ToString() << '\n';
    std::_Exit(1);
}

std::string Key(uint64_t number) { return "user" + std::to_string(number * 0x9e3779b97f4a7c15); }

std::string Text(size_t length) {
    thread_local std::mt19937_64 random(std::random_device{}());
    static const std::string pool = [] {
        std::string text(1 << 20, ' ');
        for (char& it : text) it = 'a' + random() % 26;
        return text;
    }();
    return pool.substr(random() % (pool.size() - length), length);
}

void Run(rocksdb::DB& db, const Operation& operation) {
    rocksdb::WriteOptions durable;
    durable.sync = true;
    std::string key = Key(operation.number), row;
    if (operation.kind == kInsert) return Check(db.Put(durable, key, Text(kFields * kFieldBytes)));
    if (operation.kind == kScan) {
        std::unique_ptr<rocksdb::Iterator> rows(db.NewIterator({}));
        rows->Seek(key);
        for (int left = operation.length; left > 0 && rows->Valid(); left--, rows->Next()) row = rows->value().ToString();
        return Check(rows->status());
    }
    // An update has a read of its own, since a row is one value.
    if (operation.kind == kReadModifyWrite) Check(db.Get({}, key, &row));
    rocksdb::Status found = db.Get({}, key, &row);
    if (operation.kind != kReadLatest || !found.IsNotFound()) Check(found);
    if (operation.kind == kUpdate || operation.kind == kReadModifyWrite) {
        Check(db.Put(durable, key, row.replace(operation.field * kFieldBytes, kFieldBytes, Text(kFieldBytes))));
    }
}

double Rate(rocksdb::DB& db, const std::string& path, std::chrono::milliseconds span) {
    std::vector<Operation> operations(std::filesystem::file_size(path) / sizeof(Operation));
    std::ifstream(path, std::ios::binary).read(reinterpret_cast<char*>(operations.data()), operations.size() * sizeof(Operation));
    std::atomic<size_t> next = 0;
    std::vector<std::thread> threads;
    Clock::time_point started = Clock::now();
    while (threads.size() < kThreads) {
        threads.emplace_back([&] {
            while (Clock::now() - started < span) Run(db, operations[next++ % operations.size()]);
        });
    }
    for (std::thread& thread : threads) thread.join();
    return next / std::chrono::duration<double>(Clock::now() - started).count();
}

// Returns once it does no work that would fall into es2's turn.
void Settle(rocksdb::DB& db) {
    for (const char* name : {"rocksdb.num-running-flushes", "rocksdb.compaction-pending", "rocksdb.num-running-compactions"}) {
        for (uint64_t count; db.GetIntProperty(name, &count) && count > 0;) std::this_thread::sleep_for(std::chrono::milliseconds(10));
    }
}

}  // namespace

// The arguments are its folder, its rows and its memory in bytes.
int main(int, char** arguments) {
    uint64_t rows = std::stoull(arguments[2]), memory_bytes = std::stoull(arguments[3]);
    rocksdb::Options options;
    rocksdb::BlockBasedTableOptions table;
    options.create_if_missing = true;
    // A log that need not grow is quicker to sync. It reuses logs only in this mode of recovery.
    options.recycle_log_file_num = 4;
    options.wal_recovery_mode = rocksdb::WALRecoveryMode::kSkipAnyCorruptedRecords;
    options.compression = rocksdb::kNoCompression;
    options.write_buffer_size = std::min<uint64_t>(memory_bytes / 8, 128 << 20);
    table.block_cache = rocksdb::NewLRUCache(memory_bytes - 2 * options.write_buffer_size);
    table.filter_policy.reset(rocksdb::NewBloomFilterPolicy(10));
    options.table_factory.reset(rocksdb::NewBlockBasedTableFactory(table));
    rocksdb::DB* db;
    Check(rocksdb::DB::Open(options, arguments[1], &db));
    for (uint64_t number = 0; number < rows; number++) Check(db->Put({}, Key(number), Text(kFields * kFieldBytes)));
    Check(db->CompactRange({}, nullptr, nullptr));
    int milliseconds;
    for (std::string path; std::cin >> milliseconds >> std::ws && std::getline(std::cin, path);) {
        double rate = Rate(*db, path, std::chrono::milliseconds(milliseconds));
        Settle(*db);
        std::cout << rate << std::endl;
    }
    delete db;
}
