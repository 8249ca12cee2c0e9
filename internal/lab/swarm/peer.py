"""One machine's BitTorrent peer, which the lab drives over HTTP on loopback.

Usage: peer.py CONTROL_PORT LISTEN FOLDER TORRENTS PIECE_SIZE [PEER...]

/ready             answers once the peer listens
/seed/NAME         makes TORRENTS/NAME.torrent of FOLDER/NAME, and seeds it
/fetch/NAME        downloads to FOLDER/NAME, and answers each piece's index as it comes
/drop/NAME         stops the torrent, and answers how many of its bytes were uploaded
"""

import socket
import sys
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Iterator

import libtorrent as lt


@dataclass
class Torrent:
    handle: lt.torrent_handle
    total: int
    pieces: list[int] = field(default_factory=list)  # in the order of their arrival
    error: str = ""


class Peer:
    """A session with one torrent at a time."""

    def __init__(self, listen: str, folder: Path, torrents: Path, piece_size: int, others: list[str]) -> None:
        self.folder, self.torrents, self.piece_size, self.others = folder, torrents, piece_size, others
        self.torrent: Torrent | None = None
        self.changed = threading.Condition()
        self.session = lt.session({
            "listen_interfaces": listen,
            "enable_dht": False,
            "enable_lsd": False,
            "enable_upnp": False,
            "enable_natpmp": False,
            # TCP, as pcached uses. uTP yields to other traffic, and costs more CPU.
            "enable_outgoing_utp": False,
            "enable_incoming_utp": False,
            # The defaults suit the Internet, and would take seconds to connect the mesh.
            "connection_speed": 1000,
            "connections_limit": 1000,
            "min_reconnect_time": 1,
            "tick_interval": 100,
            "alert_mask": lt.alert_category.error | lt.alert_category.piece_progress,
            "alert_queue_size": 1_000_000,
        })
        threading.Thread(target=self.follow_alerts, daemon=True).start()

    def follow_alerts(self) -> None:
        # wait_for_alert returns an alert that the session may move while Python reads it.
        wake, notify = socket.socketpair()
        notify.setblocking(False)
        self.session.set_alert_fd(notify.fileno())
        while True:
            with self.changed:
                for alert in self.session.pop_alerts():
                    self.note(alert)
                self.changed.notify_all()
            wake.recv(4096)

    def note(self, alert: lt.alert) -> None:
        torrent = self.torrent
        if not isinstance(alert, lt.piece_finished_alert):
            print(alert.message(), file=sys.stderr)
        if torrent is None or getattr(alert, "handle", None) != torrent.handle:
            return
        if isinstance(alert, lt.piece_finished_alert):
            torrent.pieces.append(alert.piece_index)
        elif isinstance(alert, (lt.torrent_error_alert, lt.file_error_alert)):
            torrent.error = alert.message()

    def add(self, name: str, flags: int) -> Torrent:
        params = lt.add_torrent_params()
        params.ti = lt.torrent_info(str(self.torrents / f"{name}.torrent"))
        params.save_path = str(self.folder)
        # Without the default flags, it starts at once instead of waiting in the session's queue.
        params.flags = flags
        self.torrent = Torrent(self.session.add_torrent(params), params.ti.num_pieces())
        return self.torrent

    def seed(self, name: str) -> None:
        files = lt.file_storage()
        lt.add_files(files, str(self.folder / name))
        made = lt.create_torrent(files, self.piece_size, lt.create_torrent.v1_only)
        lt.set_piece_hashes(made, str(self.folder))
        (self.torrents / f"{name}.torrent").write_bytes(lt.bencode(made.generate()))
        with self.changed:
            torrent = self.add(name, lt.torrent_flags.seed_mode)
        torrent.handle.status()  # returns once the session has started it

    def fetch(self, name: str) -> Iterator[list[int]]:
        """Yields the pieces that have come, until all have or the torrent is dropped."""
        with self.changed:
            torrent = self.torrent
            if torrent is None:
                torrent = self.add(name, 0)
                for other in self.others:
                    ip, port = other.split(":")
                    torrent.handle.connect_peer((ip, int(port)))
        told = 0
        while told < torrent.total:
            with self.changed:
                self.changed.wait_for(lambda: len(torrent.pieces) > told or torrent.error or self.torrent is not torrent)
                if torrent.error:
                    raise OSError(torrent.error)
                if self.torrent is not torrent:
                    return
                fresh = torrent.pieces[told:]
            told += len(fresh)
            yield fresh

    def drop(self) -> int:
        with self.changed:
            torrent, self.torrent = self.torrent, None
            self.changed.notify_all()
        if torrent is None:
            return 0
        uploaded: int = torrent.handle.status().total_payload_upload
        self.session.remove_torrent(torrent.handle)
        return uploaded


class Control(BaseHTTPRequestHandler):
    peer: Peer
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        action, _, name = self.path[1:].partition("/")
        if action == "ready" and not self.peer.session.is_listening():
            self.send_error(503)
            return
        if action == "seed":
            self.peer.seed(name)
        self.send_response(200)
        self.end_headers()
        if action == "drop":
            self.wfile.write(b"%d" % self.peer.drop())
        elif action == "fetch":
            try:
                for pieces in self.peer.fetch(name):
                    self.wfile.write(b"".join(b"%d\n" % piece for piece in pieces))
            except ConnectionError:
                pass  # the lab has cancelled the download
            except (OSError, RuntimeError) as error:
                self.wfile.write(f"{error}\n".encode())


def main() -> None:
    port, listen, folder, torrents, piece_size, *others = sys.argv[1:]
    Control.peer = Peer(listen, Path(folder), Path(torrents), int(piece_size), others)
    ThreadingHTTPServer(("127.0.0.1", int(port)), Control).serve_forever()


if __name__ == "__main__":
    main()
