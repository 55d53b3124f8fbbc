package tableview

// The keys and key prefixes under the prefix.
const (
	SettingsKey = "settings"
	ManifestKey = "manifest"
	BackendsDir = "backends/"
	RoutesDir   = "routes/"
	HoldsDir    = "holds/"
	// SourcesDir has a key, with any value, for each backend on which a move has left a stale copy. It is
	// apart from the backend's entry, where a proxy of release 6660436 would reject an unknown field.
	SourcesDir = "sources/"
	// FailoversDir, SyncDir and ReplicatorsDir each have a key for the primary of a pair. They are apart so that proxies may write only SyncDir.
	FailoversDir   = "failovers/"
	SyncDir        = "sync/"
	ReplicatorsDir = "replicators/"
	// ImportKey is the lock that an import holds.
	ImportKey = "import"
	// ImportedKey outlasts the loss of the manifest and of every pack, and so shows it.
	ImportedKey = "imported"
)

// ImportedNote is the value of ImportedKey, for whoever comes across it.
const ImportedNote = "This cluster has imported routes. They are in the keys manifest and packs/."

// listEntryDirs returns the prefixes of the keys that a view decodes.
func listEntryDirs() []string {
	return []string{BackendsDir, endpointsDir, SourcesDir, RoutesDir, HoldsDir, FailoversDir, SyncDir, ReplicatorsDir}
}
