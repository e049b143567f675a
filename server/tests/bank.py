"""Tellers and an auditor on every node of a cluster, with a record of all that they were told."""

import random
import threading
import time

import psycopg
from serving import wait_until

ACCOUNTS, OPENING = 30, 100


class Bank:
    def __init__(self, cluster):
        self.cluster, self.closing, self.threads = cluster, threading.Event(), []
        self.made, self.refused, self.unknown, self.faults, self.audits = {}, set(), {}, [], 0
        node = cluster.nodes[0]
        node.sql("CREATE TABLE account (id BIGINT PRIMARY KEY, balance BIGINT NOT NULL)")
        node.sql("CREATE TABLE ledger (id BIGINT PRIMARY KEY, source BIGINT, target BIGINT, amount BIGINT)")
        node.sql(f"INSERT INTO account SELECT n, {OPENING} FROM generate_series(1, {ACCOUNTS}) AS s(n)")
        for node in cluster.nodes:
            for step in [self.transfer, self.audit]:
                self.threads.append(threading.Thread(target=self.keep_doing, args=[node, step], daemon=True))
                self.threads[-1].start()

    def keep_doing(self, node, step):
        while not self.closing.wait(0.02):
            try:
                with node.pg() as db:
                    while not self.closing.wait(0.02):
                        step(db)
            except psycopg.OperationalError:
                pass
            except (psycopg.Error, AssertionError) as error:
                self.faults.append(repr(error))

    def transfer(self, db):
        (source, target), amount = random.sample(range(1, ACCOUNTS + 1), 2), random.randint(1, 60)
        number, began = random.getrandbits(62), time.monotonic()
        db.execute("BEGIN")
        (balance,) = db.execute("SELECT balance FROM account WHERE id = %s", [source]).fetchone()
        amount = min(amount, balance)
        db.execute("UPDATE account SET balance = %s WHERE id = %s", [balance - amount, source])
        db.execute("UPDATE account SET balance = balance + %s WHERE id = %s", [amount, target])
        db.execute("INSERT INTO ledger VALUES (%s, %s, %s, %s)", [number, source, target, amount])
        (commit,) = db.execute("SHOW es2.commit_id").fetchone()
        try:
            db.execute("COMMIT")
            self.made[number] = (began, time.monotonic())
        except psycopg.OperationalError as error:
            if error.sqlstate in ["40001", "57P03"]:
                self.refused.add(number)
            else:
                self.unknown[number] = commit
            raise

    def audit(self, db):
        least = len(self.made)
        query = "SELECT count(*), sum(balance), min(balance) >= 0, (SELECT count(*) FROM ledger) FROM account"
        *found, transfers = db.execute(query).fetchone()
        assert found == [ACCOUNTS, ACCOUNTS * OPENING, True]
        assert transfers >= least, "a read was stale"
        self.audits += 1
        time.sleep(0.2)

    def await_work(self, count=20):
        """Waits for an audit and for transfers that begin from now on. Every node owns a part of those."""
        since, audits = time.monotonic(), self.audits

        def has_worked():
            assert not self.faults
            return self.audits > audits and sum(began > since for began, _ in list(self.made.values())) >= count

        wait_until(has_worked)

    def close(self):
        self.closing.set()
        for thread in self.threads:
            thread.join(60)
            assert not thread.is_alive(), "a client hangs"
        assert not self.faults
        node = self.cluster.running()[0]
        told = {number: node.sql(f"SHOW COMMIT '{commit}'")[0][0] for number, commit in self.unknown.items()}
        ledger, balances = node.sql("SELECT * FROM ledger"), dict.fromkeys(range(1, ACCOUNTS + 1), OPENING)
        assert {row[0] for row in ledger} == self.made.keys() | {it for it in told if told[it] is True}
        for _, source, target, amount in ledger:
            balances[source] -= amount
            balances[target] += amount
        assert dict(node.sql("SELECT * FROM account")) == balances
