package namespace

func (v *View) IsCyrus() bool { return v.backend && v.cyrus }
